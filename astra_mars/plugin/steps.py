"""An image or a volume that is advanced by so many iterations at a time, as ASTRA's scripts do."""

import dataclasses
import math
from typing import Any

from ..core.result import Reconstruction
from ..core.scan import Scan
from ..pipeline.blocks import Block
from ..pipeline.execute import prepare
from ..pipeline.inputs import InMemory, Inputs, height, sample
from ..pipeline.plan import Iterative, make_plan
from ..pipeline.resources import Resources
from ..pipeline.run import Run
from ..pipeline.sink import Gathered, Outcomes
from ..pipeline.watch import Watch
from ..reconstructor import Reconstructor, in_steps

_HELD = 2**24  # the most voxels whose solvers stay in memory between calls


class Stepper(Reconstructor):
    def steps(self, scan: Scan, init: Any, support: Any) -> "Steps":
        """Like `start`, for any number of slices. `init` and `support` have three axes."""
        given, stack = in_steps(self._given([scan], {})), InMemory(scan)
        given = given if support is None else {"margin": 0} | given
        plan = make_plan(self._resources, given, stack, sample(stack))
        assert isinstance(plan, Iterative)
        return Steps(plan, self._resources, Inputs(stack, range(height(stack)), init), support)


class Steps(Gathered):
    """The blocks take their iterations in turn.

    A large volume's solvers do not all fit in memory, so each call restarts them from the volume
    so far.
    """

    def __init__(self, plan: Iterative, resources: Resources, source: Inputs, support: Any) -> None:
        super().__init__(source)
        self._plan, self._resources, self._support = plan, resources, support
        if source.init is not None:
            self.image[:] = source.init
        solved = sum(len(block.solved) for block in plan.blocks) * math.prod(self.geometry.size)
        self._hold = len(plan.blocks) == 1 or solved <= _HELD
        self._held: dict[Block, Run] = {}
        prepare(plan, resources, plan.blocks, Watch())

    def advance(self, iterations: int) -> None:
        self.fill(self._outcomes(iterations))
        self.summary.say(self.geometry)
        if not self._hold:
            self.source.init = list(self.image.copy())

    def so_far(self) -> Reconstruction | None:
        """A copy that later iterations leave alone; None before the first."""
        return dataclasses.replace(self.result(), image=self.image.copy()) if self.runs else None

    def _outcomes(self, iterations: int) -> Outcomes:
        for block in self._plan.blocks:
            run = self._held.get(block) or self._start(block)
            try:
                for _ in range(iterations):
                    run.step()
            finally:  # after Ctrl-C, the iterations so far are kept
                if run.history:
                    yield block, run.result()
            del run  # its memory goes before more is taken

    def _start(self, block: Block) -> Run:
        alone = self._support is not None and len(block.solved) == 1
        support = self._support[block.kept[0]] if alone else self._support
        run = self._plan.start(self._resources, self.source.whole(block), Watch(), support)
        if self._hold:
            self._held[block] = run
        return run
