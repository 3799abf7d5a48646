"""Opening a scan: file, then options, then layout, then what a sample of slices settles."""

import contextlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...errors import InputError
from ...preprocess import air, flats
from ...preprocess.correction import Correction, RawSlice
from ...preprocess.mistakes import guess_readings
from ...runtime.files import PathLike
from ..arrays.folder import listing
from . import layout, scanner
from .angles import Span, resolve_angles
from .options import gather, overlay
from .readers import read_recording
from .recording import Recording
from .slices import Slices
from .stack import Stack

log = logging.getLogger(__name__)

READINGS = ("counts", "line-integrals")

_SAMPLE, _TRIES = 5, 64  # slices that are looked at, and that are tried to find as many
_PLACED_BY_VECTORS = ("angles", "axis", "offset", "pitch", "source_to_axis", "source_to_detector")


def open_scan(path: PathLike, **overrides: Any) -> Stack:
    """Like `load_scan`, but each slice is read only when it is indexed."""
    options, named = gather(overrides)
    with contextlib.ExitStack() as closing:
        found = read_recording(Path(path), options.get("key"), named, closing)
        layout.check_header(found.data)
        values = _combine(path, found, options)
        expected = None if "angles" in options else found.angle_unit
        angles = resolve_angles(values["angles"], values.get("angle_unit"), expected)
        views = None if isinstance(angles, Span) else len(angles)
        matlab = Path(path).suffix.lower() == ".mat"
        order = layout.find_order(found.data, views, values.get("layout"), found.layout, matlab)
        slices = Slices(found.data, order, values, closing)
        sample = _sample(path, slices)

        values["angles"] = angles.spread(sample[0].readings) if isinstance(angles, Span) else angles
        known = scanner.with_defaults(values, slices.shape[2])
        geometry = scanner.build(known)
        correction = _correction(values, sample)
        correction = correction.settled(sample, geometry, drift=not found.calibrated)
        axis = "as given"
        if "offset" not in known:
            offset = scanner.find_offset([correction.apply(r, geometry)[0] for r in sample[:3]])
            geometry = scanner.build(known | {"offset": offset or 0.0})
            axis = "assumed" if offset is None else "found from the readings"

        files = _files(Path(path), found, named)
        return Stack(slices, geometry, correction, files, found.format, axis, closing.pop_all())


def _files(path: Path, found: Recording, named: list[Path]) -> list[Path]:
    files = [*([] if path.is_dir() else [path]), *found.files]
    for other in named:
        files += listing(other) if other.is_dir() else [other]
    return list(dict.fromkeys(files))


def _combine(path: PathLike, found: Recording, options: Mapping[str, Any]) -> dict[str, Any]:
    values = overlay(found.values, options)
    if "vectors" in found.values and "vectors" not in options:
        for name in set(_PLACED_BY_VECTORS) & set(options):
            raise InputError(f"{name}: cannot be changed, as the vectors in {path} place the rays")
    if "beam" not in options and values.get("beam") == "parallel" and "source_to_axis" in options:
        del values["beam"]  # a distance would be ignored, so ask which beam is meant
    scanner.check_complete(str(path), found.data.shape, values, sized="pixel" in found.values)
    return values


def _sample(path: PathLike, slices: Slices) -> list[RawSlice]:
    """Some readable slices from all over the stack, those with the most contrast first."""
    sample, failure = [], None
    for index in _spread(slices.shape[0]):
        try:
            raw = slices.read(index)
            readings = raw.without_dark().trusted()
        except InputError as error:
            failure = failure or error
            continue
        if np.isfinite(readings).any() and (readings.any() or index == slices.shape[0] // 2):
            sample.append(raw)
        if len(sample) == _SAMPLE:
            break
    if not sample:
        raise failure or InputError(f"{path}: expected usable readings, got none that is finite")
    return sorted(sample, key=_contrast, reverse=True) if len(sample) > 1 else sample


def _spread(count: int) -> list[int]:
    """The middle, then the quarters, the eighths and so on."""
    shares = (k / 2**level for level in range(1, 8) for k in range(1, 2**level, 2))
    return list(dict.fromkeys(int(share * count) for share in shares))[:_TRIES]


def _contrast(raw: RawSlice) -> float:
    plain = raw.without_dark()
    with np.errstate(all="ignore"):
        relative = plain.trusted() / (1 if plain.incident is None else plain.incident)
    return float(air.outline(relative).std())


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
    sigma = values.get("electronic_sigma")
    if sigma is None:
        darks = [flats.electronic_sigma(raw.dark) for raw in sample if raw.dark is not None]
        sigma = np.median(darks or [0.0])
    if not isinstance(rings := values.get("rings", False), bool | np.bool_):
        raise InputError(f"rings: expected true or false, got {rings!a}")
    sigma = checks.number("electronic_sigma", sigma, 0)
    return Correction(kind == "counts", sigma, values.get("water"), bool(rings))


def _guess(raw: RawSlice) -> str:
    kind = guess_readings(raw.trusted()) or ("counts" if raw.incident is not None else None)
    if kind is None:
        raise InputError(
            "cannot tell whether the readings are counts or line integrals, as they show no air; "
            "give --readings counts or --readings line-integrals"
        )
    log.info("the readings look like %s; --readings changes that", kind.replace("-", " "))
    return kind
