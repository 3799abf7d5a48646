"""Opening a scan: its header, the options, its layout, and then what a few of its rows show."""

import contextlib
import logging
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...core.geometry import Geometry
from ...core.regions import STEEP, is_steep
from ...corrections.raw import Correction, RawSlice
from ...errors import InputError
from ...runtime.files import PathLike
from ..arrays import Lazy
from ..arrays.folder import listing
from . import layout, scanner
from .angles import Span, wrapped
from .beam import Beam, BeamOptions, note_fringes
from .binned_rows import AnyReader, BinnedRowReader
from .calibrating import calibrated
from .correcting import from_options
from .frame_order import pair
from .options import ARRAYS, gather, kept
from .orbits import Movement
from .readers import read_recording
from .recording import Recording, ScanFile
from .rows import RowReader
from .stack import Stack
from .stated import stated_values
from .survey import survey

log = logging.getLogger(__name__)

Vet = Callable[[Geometry, int], None]  # takes a geometry, and the factor that it is binned by


class OnlyDescribed(InputError):
    """A scan cannot be reconstructed, but its file says what it is.

    Attributes:
        lines: as `Stack.describe` gives them.
    """

    lines: dict[str, str]


def open_scan(path: PathLike, **overrides: Any) -> Stack:
    """Like `load_scan`, but each slice is read only when it is indexed."""
    with contextlib.ExitStack() as closing:
        stack = closing.enter_context(open_vetted(path, overrides))
        if stack.stated.get("align"):
            stack.align()
        closing.pop_all()
    return stack


def open_vetted(path: PathLike, overrides: Mapping[str, Any], vet: Vet | None = None) -> Stack:
    """`vet` may refuse a cone beam as the file states it, before any reading is read.

    The option `align` is left to the caller, who may have more to check first.
    """
    options, named = gather(overrides)
    factor = checks.integer("bin", options.get("bin", 1))
    checks.integer("align", options.get("align", 0), 0, 1)
    if not os.fspath(path):
        raise InputError("expected the name of a scan's file or folder, got empty text")
    with contextlib.ExitStack() as closing:
        found = read_recording(ScanFile(Path(path), options, named, closing))
        layout.check_header(found.data)
        values = stated_values(path, found, options)
        movement = Movement.of(values, found)
        if found.refusal:
            raise _only_described(path, found, values, factor)

        # Which axis of the file is which.
        data, order, angles = _arranged(Path(path), found, values, movement)
        recorded = RowReader(data, order, values, closing, found.mirrored)
        stated = {name: value for name, value in values.items() if name not in (*ARRAYS, "skip")}
        stated |= {"angles": angles, "axes": found.axes, "shifts": found.shifts}
        span = angles if isinstance(angles, Span) else None
        if span is not None:
            values["angles"] = wrapped(span.even(recorded.shape[1]))

        # The circular scanner as stated, on the cropped and binned detector.
        known = scanner.with_defaults(values, *recorded.detector)
        axes = movement.stated_axes(known) or found.axes
        axis = "as given" if axes or "offset" in known else "assumed"
        if hidden := movement.hides_axis(stated=axis == "as given"):
            known.setdefault("offset", scanner.offset_of(axes[0], known) if axes else 0.0)
        found.axes = [channel - recorded.crop[1].start for channel in axes]
        movement = movement.reduced(known, recorded.crop, factor)
        known = scanner.reduced(known, recorded.crop, factor)
        geometry = scanner.build(known)
        asked = BeamOptions.of(values, geometry)
        if vet is not None and geometry.slices and not movement.leaves_plane:
            vet(geometry, factor)

        # What the readings show.
        reader, correction, sample = _surveyed(path, recorded, values, factor)
        plate = is_steep(geometry) or abs(movement.tilt) > STEEP  # which would be taken for air
        correction = correction.settled(sample, geometry, drift=not (found.calibrated or plate))
        if not hidden:
            geometry, correction, axis = calibrated(known, span, found, options, reader, correction)
        elif axis == "assumed":
            log.info(
                "the centre of rotation is taken to be at the detector's middle; --axis or "
                "--align changes that"
            )
        whole = bool(found.grid) and "size" not in options
        geometry = movement.applied(geometry, known, reader.shape[0], whole)
        if "delta_beta" not in values:
            note_fringes(sample[0], correction.counts)
        beam = Beam(asked, reader, correction, geometry, closing)

        files, reopen = _files(Path(path), found, named), partial(open_scan, path, **overrides)
        form, held = found.format, closing.pop_all()
        return Stack(reader, geometry, correction, beam, files, form, axis, held, stated, reopen)


def _surveyed(
    path: PathLike, recorded: RowReader, values: Mapping[str, Any], factor: int
) -> tuple[AnyReader, Correction, list[RawSlice]]:
    """The rows' reader, binned if that is asked; its correction; and what `survey` gives of it."""
    sample = survey(path, recorded)
    correction = from_options(values, sample)
    if factor == 1:
        return recorded, correction, sample
    reader = BinnedRowReader(recorded, factor, correction.counts, sample)
    sample = survey(path, reader)
    return reader, from_options(reader.follow(values), sample), sample


def _arranged(
    path: Path, found: Recording, values: dict[str, Any], movement: Movement
) -> tuple[Lazy, layout.Order, np.ndarray | Span | None]:
    """The readings in the order of their angles, which axis of them is which, and those angles."""
    data, angles, beam = found.data, values.get("angles"), values.get("beam")
    views: int | None
    if "vectors" in values:
        placed_by, views = "vectors", len(values["vectors"])
        beam = "cone" if values["vectors"].shape[1] == 12 else beam
    else:
        data, angles = pair(found, values["angles"])
        values["angles"] = angles
        placed_by, views = "angles", None if isinstance(angles, Span) else len(angles)
    usual, chosen = found.layout or layout.usual(path, beam), values.get("layout")
    order = layout.find_order(data, views, chosen, usual, path.suffix.lower() == ".mat", placed_by)
    if found.bare and placed_by == "angles" and not movement.leaves_plane:
        order = layout.upright(data, order, chosen is not None)
    return data, order, angles


def _only_described(
    path: PathLike, found: Recording, values: dict[str, Any], factor: int
) -> OnlyDescribed:
    views, rows, channels = found.data.shape
    if isinstance(values.get("angles"), Span):
        values["angles"] = wrapped(values["angles"].even(views))
    given = "axis" in values or "offset" in values
    if found.axes and not given:
        values["axis"] = float(np.clip(found.axes[0], 0, channels - 1))
    crop = kept(values.get("crop"), rows, channels)
    known = scanner.reduced(scanner.with_defaults(values, rows, channels), crop, factor)
    axis = "as given" if given or found.axes else "assumed"
    error = OnlyDescribed(f"{path}: {found.refusal}")
    lines = scanner.describe(scanner.build(known), axis, factor, crop)
    error.lines = {"format": found.format, **lines, "unusable": str(found.refusal)}
    return error


def _files(path: Path, found: Recording, named: list[Path]) -> list[Path]:
    files = [*([] if path.is_dir() else [path]), *found.files]
    for other in named:
        files += listing(other) if other.is_dir() else [other]
    return list(dict.fromkeys(files))
