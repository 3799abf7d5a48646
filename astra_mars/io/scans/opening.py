"""Opening a scan: file, then options, then layout, then what a sample of slices settles."""

import contextlib
import dataclasses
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
from ..arrays.folder import listing
from . import layout, scanner
from .angles import Span, resolve_angles, wrapped
from .binning import Binned, coarser
from .calibrating import calibrated
from .hardening import with_hardening
from .options import ARRAYS, gather, overlay
from .pairing import pair
from .readers import read_recording
from .recording import Recording, ScanFile
from .slices import Slices
from .stack import Stack
from .survey import survey

log = logging.getLogger(__name__)

READINGS = ("counts", "line-integrals")
Vet = Callable[[Geometry, int], None]  # takes a geometry, and the factor that it is binned by

_PLACED_BY_VECTORS = ("angles", "axis", "offset", "pitch", "source_to_axis", "source_to_detector")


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
        found = read_recording(ScanFile(Path(path), options.get("key"), named, closing))
        layout.check_header(found.data)
        values = _combine(path, found, options)
        expected = None if "angles" in options else found.angle_unit
        angles = resolve_angles(values["angles"], values.get("angle_unit"), expected)
        if found.refusal:
            raise _only_described(path, found, values, angles, factor)
        data, angles = pair(found, angles)
        views = None if isinstance(angles, Span) else len(angles)
        usual = found.layout or layout.usual(Path(path), values.get("beam"))
        matlab = Path(path).suffix.lower() == ".mat"
        order = layout.find_order(data, views, values.get("layout"), usual, matlab)
        slices: Slices | Binned
        slices = recorded = Slices(data, order, values, closing, found.mirrored)
        stated = {name: value for name, value in values.items() if name not in (*ARRAYS, "skip")}
        stated |= {"angles": angles, "axes": found.axes}
        even = wrapped(angles.even(slices.shape[1])) if isinstance(angles, Span) else angles
        values["angles"] = even
        known = coarser(scanner.with_defaults(values, *slices.shape[::2]), factor)
        if vet is not None and known["beam"] == "cone":
            vet(scanner.build(known), factor)

        sample, solid = survey(path, slices)
        geometry = scanner.build(known)
        correction = _correction(values, sample)
        if factor > 1:
            slices = Binned(recorded, factor, correction.counts, sample)
            sample, solid = survey(path, slices)
            correction = _correction(slices.follow(values, correction), sample)
        correction = correction.settled(sample, geometry, drift=not found.calibrated)
        span = angles if isinstance(angles, Span) else None
        geometry, correction, axis = calibrated(
            known, span, found, options, slices, recorded, solid, correction
        )
        if (given := values.get("beam_hardening")) is not None:
            correction = with_hardening(correction, given, slices, solid, geometry)
        files = _files(Path(path), found, named)
        ending = closing.pop_all(), stated, recorded
        return Stack(slices, geometry, correction, files, found.format, axis, *ending)


def _only_described(
    path: PathLike, found: Recording, values: dict[str, Any], angles: np.ndarray | Span, factor: int
) -> OnlyDescribed:
    views, rows, channels = found.data.shape
    values["angles"] = angles.even(views) if isinstance(angles, Span) else angles
    given = "axis" in values or "offset" in values
    if found.axes and not given:
        values["axis"] = float(np.clip(found.axes[0], 0, channels - 1))
    geometry = scanner.build(coarser(scanner.with_defaults(values, rows, channels), factor))
    axis = "as given" if given or found.axes else "assumed"
    error = OnlyDescribed(f"{path}: {found.refusal}")
    error.lines = {"format": found.format, **scanner.describe(geometry, axis, factor)}
    error.lines["unusable"] = str(found.refusal)
    return error


def _files(path: Path, found: Recording, named: list[Path]) -> list[Path]:
    files = [*([] if path.is_dir() else [path]), *found.files]
    for other in named:
        files += listing(other) if other.is_dir() else [other]
    return list(dict.fromkeys(files))


def _combine(path: PathLike, found: Recording, options: Mapping[str, Any]) -> dict[str, Any]:
    grid = {} if {"size", "pixel", "spacing"} & set(options) else found.grid
    values = overlay(found.values | grid, options)
    if (unit := found.values.get("length_unit")) == "pixel" and "pitch" in options:
        values["length_unit"] = options.get("length_unit", "mm")
    elif unit not in (None, "pixel", values.get("length_unit")) and "pitch" not in options:
        raise InputError(f"length_unit: expected {unit}, as in {path}; leave it out")
    if isinstance(values.get("angles"), Path) and "angles" not in options:
        log.info("the angles are taken from %s; --angles changes that", values["angles"].name)
    if "vectors" in found.values and "vectors" not in options:
        for name in set(_PLACED_BY_VECTORS) & set(options):
            raise InputError(f"{name}: cannot be changed, as the vectors in {path} place the rays")
    if "beam" not in options and values.get("beam") == "parallel" and "source_to_axis" in options:
        del values["beam"]  # a distance would be ignored, so ask which beam is meant
    scanner.check_complete(str(path), found.data.shape, values, sized="pixel" in found.values)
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
