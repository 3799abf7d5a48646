"""A Geometry from what is known, with a default wherever one is safe."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ... import checks
from ...core import regions
from ...core.angles import coverage
from ...core.cone import in_cells
from ...core.field_of_view import field_of_view
from ...core.geometry import BEAMS, MAX_SIDE, POSED, Geometry
from ...core.vectors import check_vectors, nearest_circular
from ...errors import InputError
from ...readings.binning import unbinned
from .angles import FORMS
from .options import GEOMETRY, values_of

log = logging.getLogger(__name__)

_DISTANCES = ("source_to_axis", "source_to_detector")
_NUMBERS = (*_DISTANCES, "pitch", "pixel", "offset", "spacing", "row_pitch", "row_offset", "roll")
_GRID = ("size", "side", "pixel", "slices", "spacing")
_FEWEST = 8  # channels that binning must leave

Crop = tuple[range, range]  # the rows and the channels that are kept


def check_complete(name: str, shape: Sequence[int], values: Mapping[str, Any], sized: bool) -> None:
    """Name all that is missing at once. `sized`: the file gives lengths, so a pitch is due."""
    missing = {}
    if "angles" not in values:
        missing["the angles"] = f"--angles: {FORMS}"
    fan = any(distance in values for distance in _DISTANCES)
    if "beam" in values:
        if values["beam"] in POSED:
            raise InputError(f"{name}: {values['beam']} needs a pose for each view; give --vectors")
        fan = checks.choice("beam", values["beam"], BEAMS) != "parallel"
    elif fan:
        missing["the kind of beam"] = "--beam fan-flat, fan-curved or cone"
    for key in ("pitch", *_DISTANCES) if fan else ("pitch",) if sized else ():
        if key not in values:
            missing[key] = "--" + key.replace("_", "-")
    if missing:
        wanted = ", ".join(f"{what} ({flag})" for what, flag in missing.items())
        raise InputError(f"{name}: readings of shape {tuple(shape)}, but missing {wanted}")


def with_defaults(values: Mapping[str, Any], rows: int, channels: int) -> dict[str, Any]:
    """The scanner's values. `offset` is absent if the axis has yet to be found."""
    known = {name: values[name] for name in (*GEOMETRY, "side", "slices") if name in values}
    known |= {name: checks.number(name, known[name]) for name in _NUMBERS if name in known}
    if checks.integer("channels", values.get("channels", channels)) != channels:
        raise InputError(f"channels: expected {values['channels']}, got readings with {channels}")
    known["channels"] = channels
    known.setdefault("right_handed", False)
    if "vectors" in known:
        return _from_vectors(known, rows)
    if "beam" not in known:
        known["beam"] = "parallel"
        log.info("no beam is given, so it is taken to be parallel; --beam changes that")
    if "pitch" not in known:
        known["pitch"] = known.get("pixel", 1.0)
        length = "as wide as a pixel" if "pixel" in known else "the unit of length"
        log.info("no pixel size is given, so a channel is %s; --pitch changes that", length)
        if "pixel" not in known and "spacing" not in known:
            known.setdefault("length_unit", "pixel")
    known |= _upright(known, values, rows)
    axis = values.get("axis", "auto")
    if not (isinstance(axis, str) and axis == "auto"):
        known["offset"] = offset_of(checks.number("axis", axis, 0, channels - 1), known)
    return known


def _from_vectors(known: dict[str, Any], rows: int) -> dict[str, Any]:
    """The scanner's values where vectors place the rays: a circle's, if they make one."""
    fan = not checks.choice("beam", known["beam"], BEAMS + POSED).startswith("parallel")
    if known["vectors"].shape[1] == 6:
        nominal = nearest_circular(check_vectors(known["vectors"], fan), fan)
        return nominal | {"offset": 0.0} | known
    known |= {"beam": "cone_vec" if fan else "parallel3d_vec", "rows": rows}
    if (size := checks.array("size", known.get("size", ()), np.float64).ravel()).size == 3:
        known |= {"slices": checks.integer("size", size[0]), "size": size[1:]}
    return values_of(build(known).simplest())


def _upright(known: Mapping[str, Any], values: Mapping[str, Any], rows: int) -> dict[str, Any]:
    """The values along the axis: a cone's rows and slices, or the spacing of a stack."""
    upright: dict[str, Any] = {}
    height = known["pitch"] * values.get("row_aspect", 0)
    if "size" in known:
        upright["size"] = size = checks.array("size", known["size"], np.float64).ravel()
        moved = values.get("helix") or values.get("lamino_angle")
        if size.size == 3 and known["beam"] != "cone" and not moved:
            raise InputError(
                "size: expected rows and columns, got three numbers, which only a cone beam takes; "
                "choose a stack's slices with --slices"
            )
        if size.size == 3:
            upright |= {"slices": checks.integer("size", size[0]), "size": size[1:]}
    if known["beam"] == "cone":
        if values.get("rows", rows) != rows:
            raise InputError(f"rows: expected {values['rows']}, got readings with {rows}")
        return upright | {"rows": rows, "row_pitch": known.get("row_pitch") or height}
    if known["beam"] == "parallel" and not known.get("spacing"):
        upright["spacing"] = known.get("row_pitch") or height
    return upright | {"roll": 0.0}


def build(known: Mapping[str, Any]) -> Geometry:
    """By default, pixels are as wide as a channel at the axis, and cover the field of view."""
    values = dict(known)
    side = values.pop("side", None)
    if values["beam"] == "cone" and not {"slices", "elevation"} & set(values):
        # The slices are those that the rows see.
        near, far = (checks.number(name, values[name], positive=True) for name in _DISTANCES)
        middle = values.get("row_offset", 0) * (values.get("row_pitch") or values["pitch"])
        values["elevation"] = middle * near / far
    if "size" in values and "pixel" in values:
        return Geometry(**values)
    channel, width = field_of_view(values)
    width = side * channel if side else width
    if "size" in values:
        pixels = max(checks.array("size", values["size"]).max(initial=0), 1)
        return Geometry(**values, pixel=width / float(pixels))
    pixel = checks.number("pixel", values.setdefault("pixel", channel), positive=True)
    if not 4 * pixel <= max(width, 4 * channel) or width > MAX_SIDE * pixel:
        raise InputError(
            f"pixel: expected from 4 to {MAX_SIDE} pixels across the field of view, which is "
            f"{width:g} wide, got pixels of {pixel:g}; give pixel and pitch in one unit"
        )
    return Geometry(**values, size=(math.ceil(width / pixel - 1e-6),) * 2)


def regridded(geometry: Geometry, known: Mapping[str, Any]) -> Geometry:
    """The same rays, on the grid that `known` asks for."""
    rays = {name: value for name, value in values_of(geometry).items() if name not in _GRID}
    return build(rays | {name: known[name] for name in _GRID if name in known})


def reduced(known: Mapping[str, Any], crop: Crop, factor: int) -> dict[str, Any]:
    """The scanner's values for a cropped and binned detector. What was not known stays so."""
    rows, channels = crop
    if factor == 1 and (len(rows), len(channels)) == (
        known.get("rows", len(rows)),
        known["channels"],
    ):
        return dict(known)
    geometry = regions.cropped(build(known), rows, channels=channels)
    most = min(len(channels) // _FEWEST, len(rows) // 2 if geometry.slices else len(channels))
    if factor > max(most, 1):
        raise InputError(f"bin: expected at most {max(most, 1)} for this detector, got {factor}")
    values = values_of(regions.coarser(geometry, factor))
    values = {name: values[name] for name in (*known, "row_offset") if name in values}
    values |= {name: -(-known[name] // factor) for name in ("side", "slices") if name in known}
    if "row_pitch" in known and not geometry.slices:
        values["row_pitch"] = factor * known["row_pitch"]
    return values


def describe(geometry: Geometry, axis: str, factor: int, crop: Crop) -> dict[str, str]:
    """Headings and lines of text. `axis` says how that is known.

    Places are counted on the detector as recorded, before the `crop` and the binning by `factor`.
    """
    g = geometry
    start, last, arc = map(math.degrees, (g.angles[0], g.angles[-1], coverage(g.angles)))
    unit = "" if g.length_unit == "pixel" else f" {g.length_unit}"
    binned = f", binned by {factor}" if factor > 1 else ""
    lines = {
        "views": f"{g.views}, from {start + 0:.6g} to {last:.6g} degrees, covering {arc:.0f}",
        "channels": f"{g.channels}, of pitch {g.pitch:.6g}{unit}{binned}",
    }
    if g.beam in POSED:
        lines["rows"] = f"{g.rows}, of pitch {g.row_pitch:.6g}{unit}"
    elif g.slices:
        level = unbinned(float(in_cells(g, 0, 0)[0]), factor) + crop[0].start
        lines["rows"] = (
            f"{g.rows}, of pitch {g.row_pitch:.6g}{unit}; the source's plane is at row {level:.2f}"
        )
    lines["beam"] = g.beam if g.vectors is None else f"{g.beam}, placed by vectors"
    if g.is_fan:
        near, far = g.distances
        lines["source"] = f"{near:g}{unit} to the axis, {far:g}{unit} to the detector"
    if g.roll:
        lines["roll"] = f"{g.roll:.4g} radians ({math.degrees(g.roll):.3g} degrees)"
    channel = unbinned((g.channels - 1) / 2 - g.offset / math.cos(g.roll), factor) + crop[1].start
    offset = "as recorded" if factor > 1 or crop[1].start else f"offset {g.offset:g}"
    lines["axis"] = f"channel {channel:.2f} ({offset}), {axis}"
    lines["image"] = f"{g.size[0]} x {g.size[1]} pixels of {g.pixel:.6g}{unit}"
    if g.slices:
        lines["slices"] = f"{g.slices}, {g.spacing:.6g}{unit} apart"
    elif g.spacing:
        lines["spacing"] = f"{g.spacing:.6g}{unit}"
    return lines


def offset_of(axis: float, known: Mapping[str, Any]) -> float:
    """From the channel at which the axis crosses the detector's middle row."""
    return round(((known["channels"] - 1) / 2 - axis) * math.cos(known.get("roll", 0)), 9)
