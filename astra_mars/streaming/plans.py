"""The plans that stream, and what they share. The simplest of them is FDK."""

import contextlib
import functools
import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..core import regions
from ..core.options import Given
from ..core.result import Reconstruction, Step
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..pipeline.blocks import Block
from ..pipeline.inputs import Inputs
from ..pipeline.plan import Plan, Runner
from ..pipeline.resources import Resources
from ..pipeline.sink import Outcomes, Sink
from ..pipeline.summary import Summary
from ..pipeline.watch import Watch
from ..readings.gaps import filled
from ..runtime import memory
from .passes import Finished, Passes, summarised
from .projection import READINGS, Beam
from .route import Route
from .scratch import Arrays, Pieces, Scratch, Stored, mapped
from .tiles import GRAIN, SIDE

_IN_MEMORY = 2**27  # bytes of scratch that need no disk, where there is no checkpoint to keep
_VOXELS = 3 * 2**26  # in a slab with its halo: 48 slices of 2000 x 2000
_THINNEST = 8  # slices that it keeps, however wide they are
_BASE = 0.5 * 2**30  # bytes of the interpreter, its libraries and the rows being read
_SCREENING = 120  # bytes for each reading of a band, at the peak
# Seconds on one core: to read, screen and fit a reading, and for a voxel in one view.
_READING, _SCREENED, _FITTED, _RAY = 3e-8, 1e-7, 4e-8, 7e-10


@dataclass(frozen=True, eq=False)
class Streamed(Plan):
    """Its blocks are slabs that only say which slices they give, and which rows see those.

    Attributes:
        beam: the geometry that is projected, with any margin and with its views merged.
    """

    beam: Beam

    halo: ClassVar[int] = 0
    thickest: ClassVar[int] = SIDE
    weighs: ClassVar[bool] = False  # whether it needs weights, and a coarse solve
    ending: ClassVar[str] = "direct"

    @property
    def passes(self) -> int:
        return 1

    @property
    def unit(self) -> float:
        """The attenuation that a slab has as 1."""
        return 1.0

    @functools.cached_property
    def height(self) -> int:
        """The slices that a slab keeps: as many as fit, less what evens out the last slab."""
        room = _VOXELS // math.prod(self.beam.geometry.size) - 2 * self.halo
        count, most = (
            self.geometry.slices or self.beam.rows,
            min(max(room, _THINNEST), SIDE, self.thickest),
        )
        return GRAIN * math.ceil(count / math.ceil(count / most) / GRAIN)

    def solved(self, kept: range) -> range:
        """A slab with its halo, which starts where a tile may."""
        first = kept.start // GRAIN * GRAIN - self.halo if self.halo else kept.start
        return self.beam.existing(range(first, kept.stop + self.halo))

    def covering(self, chosen: Collection[int]) -> list[Block]:
        groups = (list(part) for _, part in groupby(sorted(chosen), lambda k: k // self.height))
        slabs = [range(numbers[0], numbers[-1] + 1) for numbers in groups]
        return [Block(self.beam.seeing(self.solved(s))[0], self.solved(s), s) for s in slabs]

    def is_whole(self, blocks: Sequence[Block]) -> bool:
        return sum(len(block.kept) for block in blocks) == (self.geometry.slices or self.beam.rows)

    def route(self, blocks: Sequence[Block]) -> Route:
        return Route(self, [block.kept for block in blocks])

    def at_once(self) -> int:
        """How many bands of rows the memory allows side by side."""
        band = _SCREENING * max(math.prod(self.geometry.shape), 2**21)
        return max(int(min(memory.capacity() / 4 / band, 2**10)), 1)

    def peak_bytes(self, blocks: Sequence[Block]) -> float:
        slices = max(len(block.solved) for block in blocks) if self.passes == 1 else self.height
        slab = 4 * math.prod(self.beam.geometry.size) * (2 * slices + 2 * self.halo)
        return _BASE + max(slab + 16 * READINGS, _SCREENING * math.prod(self.geometry.shape))

    def stored_bytes(self, blocks: Sequence[Block]) -> int:
        return self.route(blocks).stored_bytes()

    def check(self, blocks: Sequence[Block], memory: float, whose: str) -> None:
        if blocks and (need := self.peak_bytes(blocks)) > memory:
            raise InputError(
                f"this scan needs about {need / 2**30:.3g} GiB of memory, and {whose} has "
                f"{memory / 2**30:.3g}; bin it (--bin 2), or use a larger one"
            )

    def seconds(self, resources: Resources, blocks: Sequence[Block]) -> float:
        return self.route(blocks).seconds() if blocks else 0.0

    def band_seconds(self, rows: range) -> float:
        return len(rows) * math.prod(self.geometry.shape) * (_READING + _SCREENED * self.weighs)

    def fit_seconds(self, rows: range) -> float:
        return len(rows) * math.prod(self.beam.geometry.shape) * _FITTED

    def ray_seconds(self, rows: range, views: range) -> float:
        g = self.beam.geometry
        return len(rows) * math.prod(g.size) * (len(views) if g.is_fan or g.slices else 200) * _RAY

    def slab_seconds(self, number: int, kept: range) -> float:
        return self.ray_seconds(solved := self.solved(kept), self.beam.seeing(solved)[1])

    def coarse_seconds(self, slices: range) -> float:
        return 0.0

    def outcomes(
        self, runner: Runner, sink: Sink, blocks: Sequence[Block], watch: Watch
    ) -> Outcomes:
        if not blocks:
            return
        # The route is that of all the sink's slices, so that a resumed run finds its earlier work.
        whole = {block.kept: block for block in self.covering(sink.chosen)}
        left = [kept for kept in whole if any(block.kept.start in kept for block in blocks)]
        route = Route(self, list(whole))
        with self.scratch(route, sink) as scratch:
            passes = Passes(self, route, runner, sink, scratch, watch)
            for finished in passes.run(left):
                block = whole[finished.kept]
                yield block, passes.error_of(block.rows) or self._result(finished, passes.summary)
                del finished

    @contextlib.contextmanager
    def scratch(self, route: Route, sink: Sink) -> Iterator[Scratch]:
        size = route.stored_bytes()
        if size < _IN_MEMORY and not (self.weighs and sink.resumes):
            yield Scratch()
            return
        with sink.workspace(size, self.identity()) as folder:
            yield Scratch(Path(folder))

    def identity(self) -> Any:
        """All that was found from the scan, and so shapes what is stored."""
        return self.beam.geometry

    def _result(self, finished: Finished, summary: Summary) -> Reconstruction:
        kept, arrays, history, stopped = finished
        settings = self.settings | dict(np.asarray(arrays["machine"]).tolist())
        if "rejected" in arrays:
            warnings.warn(
                "a pass of the local solver raised the cost, so its first image is kept; this "
                "scan's views are too few or too uneven for it, so try --solver fast, with --bin",
                MarsWarning,
                stacklevel=2,
            )
        return Reconstruction(
            self.image(kept, arrays), self.geometry, settings, history, stopped, summary
        )

    def image(self, kept: range, arrays: Mapping[str, Stored]) -> np.ndarray:
        """A slab as attenuation, without its margin."""
        g, values = self.geometry, mapped(arrays["image"])
        margin = (values.shape[-1] - g.size[1]) // 2
        image = values[:, margin : margin + g.size[0], margin : margin + g.size[1]]
        image = image * np.float32(self.unit)
        image *= regions.crossed(g, kept)
        return image.clip(self.settings["lower"] or 0, self.settings["upper"], out=image)

    def steps(self, number: int, arrays: Mapping[str, Stored], seconds: float) -> list[Step]:
        """What a slab's pass adds to its history."""
        return []

    def given(self, source: Inputs, slices: range) -> Pieces | None:
        """The starting images among these slices."""
        return None


@dataclass(frozen=True, eq=False)
class StreamedFdk(Streamed):
    thickest: ClassVar[int] = 64

    def covering(self, chosen: Collection[int]) -> list[Block]:
        """Whole slabs, so that a part of the volume equals that part of the whole."""
        slabs = {number // self.height for number in chosen}
        return super().covering(
            [k for k in range(self.geometry.slices) if k // self.height in slabs]
        )

    def read_band(
        self, resources: Resources, watch: Watch, rows: range, scans: list[Scan]
    ) -> Arrays:
        angles = self.geometry.angles
        integrals = np.stack([filled(s.line_integrals(), s.usable(), angles) for s in scans])
        usable = np.array([scan.usable().any() for scan in scans])
        return {"integrals": integrals, "usable": usable, "summary": summarised(Summary())}

    def solve_slab(
        self, resources: Resources, watch: Watch, kept: range, readings: Pieces, usable: np.ndarray
    ) -> Arrays:
        cutoff = self.settings["cutoff"] * 2 ** -self.settings["strength"]
        image = self.beam.filtered(
            resources, watch, readings, kept, usable, cutoff=cutoff, window=self.settings["filter"]
        )
        return {"image": image, "machine": as_array({"device": resources.device.name})}


def as_array(settings: Given) -> np.ndarray:
    return np.array(list(settings.items()))
