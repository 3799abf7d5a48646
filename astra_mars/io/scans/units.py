"""Units as instruments' files spell them."""

import logging
import re
from typing import Any

from ... import checks
from ...errors import InputError
from ..lengths import in_millimetres

log = logging.getLogger(__name__)


def millimetres(name: str, value: Any, unit: str | None) -> float:
    """A length in mm. With no unit, only metres explain a detector pixel below 0.001."""
    length = checks.number(name, value, positive=True)
    if not unit:
        unit = "m" if length < 1e-3 else "mm"
        log.info("%s has no unit; %g is taken to be in %s", name, length, unit)
    if scale := in_millimetres(unit):
        return length * scale
    raise InputError(f"{name}: expected a length in m, cm, mm, um or nm, got the unit {unit!a}")


def angle_unit(text: str | None) -> str | None:
    """The unit that an attribute or a heading names: "degrees", "radians" or None."""
    text = (text or "").casefold()
    if re.search(r"(deg|degrees?|°)\s*(c|f|celsius)\b", text):
        return None
    if "deg" in text or "°" in text:
        return "degrees"
    # "Grad" is German for degrees, and a radius is no angle.
    words = "".join(c if c.isalpha() else " " for c in text).split()
    return "radians" if {"rad", "radian", "radians"} & set(words) else None
