"""Units of length and angle, as files spell them."""

import logging
import re
from typing import Any

from .. import checks
from ..core.geometry import MILLIMETRES
from ..errors import InputError

log = logging.getLogger(__name__)


_RADIANS = r"(\w*?(angles?|thetas?)(in)?)?rad(s|ians?)?"
_SPELLINGS = {
    "m": ("meter", "metre"),
    "cm": ("centimeter", "centimetre"),
    "mm": ("millimeter", "millimetre"),
    "um": ("\N{GREEK SMALL LETTER MU}m", r"\u00b5m", "micron", "micrometer", "micrometre"),
    "nm": ("nanometer", "nanometre"),
}


def in_millimetres(unit: object) -> float | None:
    """The length of a unit, or None if it is not known."""
    word = str(unit).casefold().removesuffix("s")
    return next((MILLIMETRES[u] for u, more in _SPELLINGS.items() if word in (u, *more)), None)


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
    """The unit in an attribute, a heading or a name like anglesRad: degrees, radians or None."""
    text = (text or "").casefold()
    if re.search(r"(deg|degrees?|°)\s*(c|f|celsius)\b", text):
        return None
    if "deg" in text or "°" in text:
        return "degrees"
    # "Grad" is German for degrees, and a radius is no angle.
    words = "".join(c if c.isalpha() else " " for c in text).split()
    return "radians" if any(re.fullmatch(_RADIANS, word) for word in words) else None
