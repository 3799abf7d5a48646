"""A volume's input: a stack, from a file or from memory, and the slices that are wanted of it."""

import contextlib
import os
from typing import Any

from .. import checks
from ..core.geometry import Geometry
from ..core.options import DECLARED, Given, checked
from ..core.scan import Scan
from ..errors import InputError
from ..io.scans import Stack
from ..io.scans.opening import Vet, open_vetted
from ..io.scans.options import OPTIONS
from ..pipeline import blocks
from ..pipeline.inputs import InMemory, Rows
from ..pipeline.plan import Plan
from ..runtime import memory
from ..streaming.plans import StreamedFdk
from ..streaming.projection import Beam


def split_options(options: dict[str, Any]) -> tuple[Given, Given]:
    """Those of the reconstruction, and those that say how to read a file."""
    checks.known_names("option", options, list(dict.fromkeys([*DECLARED, *OPTIONS, "geometry"])))
    given = {name: value for name, value in options.items() if value is not None}
    reading = {name: given.pop(name) for name in list(given) if name not in DECLARED}
    return checked(given), reading


def open_stack(
    scan: Any,
    reading: Given,
    options: Given,
    spacing: float | None,
    vet: Vet | None,
    held: contextlib.ExitStack,
) -> Rows:
    if isinstance(scan, str | os.PathLike):
        overrides = reading | {"skip": options.get("skip"), "spacing": spacing}
        return held.enter_context(open_vetted(scan, overrides, vet))
    if reading:
        raise InputError(f"{', '.join(reading)}: expected only with a file; leave out, or give one")
    if isinstance(scan, Stack):
        return scan
    if isinstance(scan, tuple) and len(scan) == 3:
        scan = Scan.from_astra(*scan)
    if not isinstance(scan, Scan):
        raise InputError(
            "scan: expected a path, a Scan or (proj_geom, vol_geom, sinogram), "
            f"got {type(scan).__name__}"
        )
    spaced = scan.replace(geometry=scan.geometry.replace(spacing=spacing)) if spacing else scan
    return InMemory(spaced)


def fitting_here(options: Given, slices: int | slice | range | None, client: Any) -> Vet | None:
    """A check that refuses a cone beam too large for this machine, before its slow planning."""

    def vet(geometry: Geometry, binning: int) -> None:
        plan: Plan = StreamedFdk(geometry, {}, [], Beam(geometry, geometry.rows))  # needs the least
        if options.get("solver") == "fast" and options.get("method") != "fbp":
            slabs = blocks.Slabs(geometry, blocks.halo(options), binning)
            plan = Plan(geometry, {}, slabs.blocks(), slabs=slabs)
        needed = plan.covering(choose(slices, geometry.slices))
        plan.check(needed, memory.capacity(), "this machine")

    return vet if client is None else None


def choose(slices: int | slice | range | None, count: int) -> range:
    """The slices asked for, out of `count`. A range that runs off the stack is refused."""
    if slices is None:
        return range(count)
    if not isinstance(slices, slice | range):
        index = checks.integer("slices", slices, -count, count - 1) % count
        return range(index, index + 1)
    start, stop = (
        None if end is None else checks.integer("slices", end, -count, count)
        for end in (slices.start, slices.stop)
    )
    step = 1 if slices.step is None else checks.integer("the step of slices", slices.step)
    if not (chosen := range(count)[start:stop:step]):
        raise InputError(f"slices: expected some of 0:{count}, got {chosen.start}:{chosen.stop}")
    return chosen
