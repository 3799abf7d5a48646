"""An image or a volume that is advanced by so many iterations at a time, as ASTRA's scripts do."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..core.result import Reconstruction
from .blocks import Block
from .execute import prepare
from .inputs import Inputs
from .plan import Iterative
from .resources import Resources
from .run import Run
from .stacks import Rows, height
from .summary import Summary
from .watch import Watch

_HELD = 2**24  # the most voxels whose solvers stay in memory between calls


class Steps:
    """The blocks take their iterations in turn. Those of a large volume are too many to hold, so
    each call starts them afresh from the volume so far.

    `init` and `support` are (slices, rows, columns), or None.
    """

    def __init__(
        self, plan: Iterative, resources: Resources, stack: Rows, init: Any, support: Any
    ) -> None:
        self._plan, self._resources, self._stack, self._support = plan, resources, stack, support
        shape = height(stack), *plan.geometry.size
        self._init = init
        self._image = np.zeros(shape, np.float32) if init is None else np.array(init, np.float32)
        solved = sum(len(block.solved) for block in plan.blocks) * math.prod(shape[1:])
        self._hold = len(plan.blocks) == 1 or solved <= _HELD
        self._runs: dict[Block, Run] = {}
        self._summary = Summary()
        self._latest: Reconstruction | None = None
        prepare(plan, resources, plan.blocks, Watch())

    def advance(self, iterations: int) -> None:
        source = Inputs(self._stack, range(len(self._image)), self._init)
        for block in self._plan.blocks:
            run = self._runs.get(block) or self._start(source, block)
            try:
                for _ in range(iterations):
                    run.step()
            finally:  # after Ctrl-C, the iterations so far are kept
                if run.history:
                    self._latest = run.result()
                    self._summary.add(self._latest.corrections)
                    self._image[block.kept.start : block.kept.stop] = self._latest.image
            del run  # its memory goes before more is taken
        self._summary.say(self._plan.geometry)
        self._init = self._init if self._hold else self._image.copy()

    def result(self) -> Reconstruction | None:
        """All slices, with the last block's history; None before the first iteration."""
        whole: Any = {"image": self._image.copy(), "corrections": dict(self._summary)}
        return self._latest and dataclasses.replace(self._latest, **whole)

    def _start(self, source: Inputs, block: Block) -> Run:
        alone = self._support is not None and len(block.solved) == 1
        support = self._support[block.kept[0]] if alone else self._support
        run = self._plan.start(self._resources, source.whole(block), Watch(), support)
        if self._hold:
            self._runs[block] = run
        return run
