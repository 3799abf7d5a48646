"""A Geometry from what is known, with a default wherever one is safe."""

import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ... import checks
from ...core.geometry import BEAMS, MAX_SIDE, Geometry
from ...core.scan import Scan
from ...errors import InputError, MarsWarning
from ...preprocess.axis import coverage, find_axis
from .angles import FORMS
from .options import GEOMETRY

log = logging.getLogger(__name__)

_DISTANCES = ("source_to_axis", "source_to_detector")
_CENTRED = 0.1  # channels; a smaller offset is not seen, and would cost the scan its symmetry


def check_complete(name: str, shape: Sequence[int], values: Mapping[str, Any], sized: bool) -> None:
    """Name all that is missing at once. `sized`: the file gives lengths, so a pitch is due."""
    missing = {}
    if "angles" not in values:
        missing["the angles"] = f"--angles: {FORMS}"
    fan = any(distance in values for distance in _DISTANCES)
    if "beam" in values:
        fan = checks.choice("beam", values["beam"], BEAMS) != "parallel"
    elif fan:
        missing["the kind of beam"] = "--beam fan-flat or fan-curved"
    for key in ("pitch", *_DISTANCES) if fan else ("pitch",) if sized else ():
        if key not in values:
            missing[key] = "--" + key.replace("_", "-")
    if missing:
        wanted = ", ".join(f"{what} ({flag})" for what, flag in missing.items())
        raise InputError(f"{name}: readings of shape {tuple(shape)}, but missing {wanted}")


def with_defaults(values: Mapping[str, Any], channels: int) -> dict[str, Any]:
    """The scanner's values. `offset` is absent if the axis has yet to be found."""
    known = {name: values[name] for name in (*GEOMETRY, "side") if name in values}
    if checks.integer("channels", values.get("channels", channels)) != channels:
        raise InputError(f"channels: expected {values['channels']}, got readings with {channels}")
    if "beam" not in known:
        known["beam"] = "parallel"
        log.info("no beam is given, so it is taken to be parallel; --beam changes that")
    if "pitch" not in known:
        known["pitch"] = known.get("pixel", 1.0)
        length = "as wide as a pixel" if "pixel" in known else "the unit of length"
        log.info("no pixel size is given, so a channel is %s; --pitch changes that", length)
    axis = values.get("axis", "auto")
    if not (isinstance(axis, str) and axis == "auto"):
        known["offset"] = (channels - 1) / 2 - checks.number("axis", axis, 0, channels - 1)
    if "vectors" in known:
        known.setdefault("offset", 0.0)
    return known | {"channels": channels}


def build(known: Mapping[str, Any]) -> Geometry:
    """By default, pixels are as wide as a channel at the axis, and cover the field of view."""
    values = dict(known)
    side = values.pop("side", None)
    if "size" in values and "pixel" in values:
        return Geometry(**values)
    channel, width = _field_of_view(values)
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


def find_offset(sample: Sequence[Scan]) -> float | None:
    """One offset for the volume, from those slices of the sample that tell."""
    geometry = sample[0].geometry
    middle = (geometry.channels - 1) / 2
    sinograms = (np.where(scan.usable(), scan.line_integrals(), np.nan) for scan in sample)
    axes = [axis for s in sinograms if (axis := find_axis(s, geometry)) is not None]
    if not axes:
        warnings.warn(
            f"the rotation axis cannot be found from these views, so it is put at the middle, "
            f"channel {middle:g}; --axis changes that",
            MarsWarning,
            stacklevel=2,
        )
        return None
    offset = round(middle - float(np.median(axes)), 2)
    offset = offset if abs(offset) > _CENTRED else 0.0
    log.info("rotation axis found at channel %.2f; --axis changes that", middle - offset)
    return offset


def _field_of_view(values: Mapping[str, Any]) -> tuple[float, float]:
    """The width of a channel at the axis, and that of the circle that the scan sees."""
    pitch = checks.number("pitch", values["pitch"], positive=True)
    channels, offset = values["channels"], abs(checks.number("offset", values.get("offset", 0)))
    if offset > channels / 8 and coverage(values["angles"]) > 1.9 * np.pi:
        channels += 2 * offset  # a detector set to one side, to see more in a full turn
    if values["beam"] == "parallel":
        return pitch, channels * pitch
    near, far = (checks.number(name, values[name], positive=True) for name in _DISTANCES)
    fan = channels * pitch / 2 / far
    fan = math.atan(fan) if values["beam"] == "fan-flat" else min(fan, math.pi / 2)
    return pitch * near / far, 2 * near * math.sin(fan)
