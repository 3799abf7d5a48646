"""A volume's input, as one task a slice."""

import contextlib
import logging
import os
from collections.abc import Sequence
from typing import Any

from .. import checks
from ..core.astra_dicts import flatten
from ..core.options import Settings
from ..core.scan import Scan
from ..errors import InputError
from ..io.scans import Stack, open_scan
from ..io.scans.options import OPTIONS
from ..pipeline import stacks
from ..pipeline.plan import Options
from . import keys as plan
from .local import Task

log = logging.getLogger(__name__)


def split_options(options: Options) -> tuple[Options, Options]:
    """Those of the reconstruction, and those that say how to read a file."""
    settings = Settings().as_dict()
    checks.known_names("option", options, [*settings | dict.fromkeys([*OPTIONS, "geometry"])])
    given = {name: value for name, value in options.items() if value is not None}
    reading = {name: given.pop(name) for name in list(given) if name not in settings}
    return given, reading


def open_stack(
    scan: Any, reading: Options, held: contextlib.ExitStack
) -> tuple[stacks.Slices, float | None]:
    """The stack, and the distance between its slices if that is known."""
    if isinstance(scan, str | os.PathLike):
        scan = held.enter_context(open_scan(scan, **reading))
    elif reading:
        raise InputError(f"{', '.join(reading)}: expected only with a file; leave out, or give one")
    if isinstance(scan, Stack):
        return scan, None
    if isinstance(scan, Scan):
        return stacks.InMemory(scan), None
    if not isinstance(scan, tuple) or len(scan) != 3:
        raise InputError(
            "scan: expected a path, a Scan or (proj_geom, vol_geom, sinogram), "
            f"got {type(scan).__name__}"
        )
    spacing = flatten(*scan[:2]).spacing
    return stacks.InMemory(Scan.from_astra(*scan)), spacing


class Chosen:
    """The chosen slices as tasks, and the failures among them."""

    def __init__(self, stack: stacks.Slices, chosen: range, init: Sequence[Any] | None) -> None:
        self._stack, self.chosen, self._init = stack, chosen, init
        self.failures: dict[int, Exception] = {}
        if init is not None:
            if len(init) != len(chosen):
                raise InputError(f"init: expected {len(chosen)} images, got {len(init)}")
            checks.image("init", init[0], stack.geometry.size)

    def task(self, position: int) -> Task | None:
        try:
            scan, init = self._stack[self.chosen[position]], None
            if not scan.usable().any():
                raise InputError("expected some usable readings, got none")
            if self._init is not None:
                init = checks.image("init", self._init[position], scan.geometry.size)
        except InputError as error:
            self.fail(position, error)
            return None
        return Task(position, plan.slice_key(scan, init), scan, init)

    def fail(self, position: int, error: Exception) -> None:
        number = self.chosen[position]
        log.warning("slice %d failed: %s", number, str(error).removeprefix(f"slice {number}: "))
        error.__context__ = None  # with the traceback, it would hold the slice's arrays
        self.failures[number] = error.with_traceback(None)
