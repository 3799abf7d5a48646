"""Units of length, as files spell them."""

from ..core.geometry import MILLIMETRES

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
