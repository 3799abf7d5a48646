"""Opening a scan: file, then options, then layout, then what a sample of slices settles."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...core.corrections import skipped
from ...core.geometry import Geometry
from ...corrections import flat_field
from ...corrections.raw import Correction, RawSlice
from ...errors import InputError
from ...readings.kind import guess_readings
from ...runtime.files import PathLike
from ..arrays import Lazy
from ..arrays.folder import listing
from . import layout, scanner
from .angles import Span, resolve_angles, wrapped
from .binning import Binned
from .calibrating import calibrated
from .hardening import with_hardening
from .options import ARRAYS, gather, kept, overlay
from .orbits import MOVEMENTS, Movement, read_vectors
from .pairing import pair
from .readers import read_recording
from .recording import Recording, ScanFile
from .slices import Slices
from .stack import Stack
from .survey import survey

log = logging.getLogger(__name__)

READINGS = ("counts", "line-integrals")
Vet = Callable[[Geometry, int], None]  # takes a geometry, and the factor that it is binned by

_PLACED_BY_VECTORS = (
    "angles",
    "axis",
    "offset",
    "pitch",
    "source_to_axis",
    "source_to_detector",
    "row_pitch",
    "row_offset",
    "roll",
)


class OnlyDescribed(InputError):
    """A scan cannot be reconstructed, but its file says what it is.

    Attributes:
        lines: as `Stack.describe` gives them.
    """

    lines: dict[str, str]


def open_scan(path: PathLike, **overrides: Any) -> Stack:
    """Like `load_scan`, but each slice is read only when it is indexed."""
    return open_vetted(path, overrides)


def open_vetted(path: PathLike, overrides: Mapping[str, Any], vet: Vet | None = None) -> Stack:
    """`vet` may refuse a cone beam as the file states it, before any reading is read."""
    options, named = gather(overrides)
    factor = checks.integer("bin", options.get("bin", 1))
    if not os.fspath(path):
        raise InputError("expected the name of a scan's file or folder, got empty text")
    with contextlib.ExitStack() as closing:
        found = read_recording(ScanFile(Path(path), options, named, closing))
        layout.check_header(found.data)
        values = _combine(path, found, options)
        movement = Movement.of(values, found)
        if found.refusal:
            raise _only_described(path, found, values, factor)
        data, order, angles = _arranged(Path(path), found, values, movement)
        slices: Slices | Binned
        slices = recorded = Slices(data, order, values, closing, found.mirrored)
        stated = {name: value for name, value in values.items() if name not in (*ARRAYS, "skip")}
        stated |= {"angles": angles, "axes": found.axes, "shifts": found.shifts}
        if isinstance(angles, Span):
            values["angles"] = wrapped(angles.even(slices.shape[1]))

        known = scanner.with_defaults(values, *recorded.detector)
        axes = movement.stated_axes(known) or found.axes
        axis = "as given" if axes or "offset" in known else "assumed"
        if hidden := movement.hides_axis(stated=axis == "as given"):
            known.setdefault("offset", scanner.offset_of(axes[0], known) if axes else 0.0)
        found.axes = [channel - recorded.crop[1].start for channel in axes]
        movement = movement.reduced(known, recorded.crop, factor)
        known = scanner.reduced(known, recorded.crop, factor)
        geometry = scanner.build(known)
        if vet is not None and geometry.slices and not movement.leaves_plane:
            vet(geometry, factor)

        sample, solid = survey(path, slices)
        correction = _correction(values, sample)
        if factor > 1:
            slices = Binned(recorded, factor, correction.counts, sample)
            sample, solid = survey(path, slices)
            correction = _correction(slices.follow(values), sample)
        correction = correction.settled(sample, geometry, drift=not found.calibrated)
        if not hidden:
            span = angles if isinstance(angles, Span) else None
            geometry, correction, axis = calibrated(
                known, span, found, options, slices, recorded, solid, correction
            )
        elif axis == "assumed":
            log.info("the rotation axis is taken to be centred; --axis or --align changes that")
        if (given := values.get("beam_hardening")) is not None:
            correction = with_hardening(correction, given, slices, solid, geometry)
        whole = bool(found.grid) and "size" not in options
        geometry = movement.applied(geometry, known, slices.shape[0], whole)
        files = _files(Path(path), found, named)
        ending = (
            closing.pop_all(),
            stated,
            recorded,
            functools.partial(open_scan, path, **overrides),
        )
        return Stack(slices, geometry, correction, files, found.format, axis, *ending)


def _arranged(
    path: Path, found: Recording, values: dict[str, Any], movement: Movement
) -> tuple[Lazy, layout.Order, np.ndarray | Span | None]:
    """The readings in the order of their angles, which axis of them is which, and those angles."""
    data, angles, beam = found.data, values.get("angles"), values.get("beam")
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


def _combine(path: PathLike, found: Recording, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options over the file's values, with the angles or the vectors read."""
    grid = {} if {"size", "pixel", "spacing"} & set(options) else found.grid
    if {"crop", "helix", "vectors"} & set(options):  # the file's grid is for other rays
        grid = {name: value for name, value in grid.items() if name in ("pixel", "spacing")}
    values = overlay(found.values | grid, options)
    if (unit := found.values.get("length_unit")) == "pixel" and "pitch" in options:
        values["length_unit"] = options.get("length_unit", "mm")
    elif unit not in (None, "pixel", values.get("length_unit")) and "pitch" not in options:
        raise InputError(f"length_unit: expected {unit}, as in {path}; leave it out")
    if "vectors" in values:
        return _with_vectors(path, values, options)
    if isinstance(values.get("angles"), Path) and "angles" not in options:
        log.info("the angles are taken from %s; --angles changes that", values["angles"].name)
    if "beam" not in options and values.get("beam") == "parallel" and "source_to_axis" in options:
        del values["beam"]  # a distance would be ignored, so ask which beam is meant
    scanner.check_complete(str(path), found.data.shape, values, sized="pixel" in found.values)
    expected = None if "angles" in options else found.angle_unit
    return values | {"angles": resolve_angles(values["angles"], values.get("angle_unit"), expected)}


def _with_vectors(
    path: PathLike, values: dict[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Vectors take the place of all else that says where the rays are."""
    values["vectors"] = read_vectors(values["vectors"])
    if "beam" not in values:
        raise InputError("vectors: expected the kind of beam too; give --beam cone or parallel")
    overruled = [name for name in _PLACED_BY_VECTORS if name in options]
    if overruled and "vectors" not in options:
        raise InputError(
            f"{overruled[0]}: cannot be changed, as the vectors in {path} place the rays"
        )
    if "vectors" in options and not isinstance(options.get("angles"), np.ndarray):
        if overruled:
            log.info("the vectors place the rays, in place of %s", ", ".join(overruled))
        dropped = {*_PLACED_BY_VECTORS, *MOVEMENTS} - {*MOVEMENTS}.intersection(options)
        return {name: value for name, value in values.items() if name not in dropped}
    return values


def _correction(values: Mapping[str, Any], sample: list[RawSlice]) -> Correction:
    calibration = [name for name in ("flat", "dark") if name in values]
    if "readings" in values:
        kind = checks.choice("readings", values["readings"], READINGS)
    elif calibration:
        kind = "counts"
    else:
        kind = _guess(sample[0])
    if kind != "counts" and calibration:
        raise InputError(
            f"{calibration[0]}: applies to counts, got line integrals; drop it, or give "
            "--readings counts"
        )
    if not isinstance(rings := values.get("rings", False), bool | np.bool_):
        raise InputError(f"rings: expected true or false, got {rings!a}")
    skip = skipped("skip", values.get("skip", ()))
    if "rings" in values and not rings:
        skip = skipped("skip", (*skip, "rings"))
    correction = Correction(kind == "counts", 0.0, values.get("water"), bool(rings), skip=skip)
    if (sigma := values.get("electronic_sigma")) is None:
        darks = (correction.chosen_frames(raw)[0].dark for raw in sample)
        sigma = np.median(
            [flat_field.electronic_sigma(dark) for dark in darks if dark is not None] or 0
        )
    sigma = checks.number("electronic_sigma", sigma, 0)
    return dataclasses.replace(correction, electronic_sigma=sigma)


def _guess(raw: RawSlice) -> str:
    kind = guess_readings(raw.trusted()) or ("counts" if raw.incident is not None else None)
    if kind is None:
        raise InputError(
            "cannot tell whether the readings are counts or line integrals, as they show no air; "
            "give --readings counts or --readings line-integrals"
        )
    log.info("the readings look like %s; --readings changes that", kind.replace("-", " "))
    return kind
