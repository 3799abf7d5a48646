"""The corrections by name: what `skip` takes, and the keys under which they are counted."""

from collections.abc import Iterable, Mapping
from typing import Any

from .. import checks
from ..errors import InputError

# What is counted under each name, for one and for many. `docs/corrections.md` has the rules.
_COUNTED = {
    "frames": ("odd flat or dark left out", "odd flats or darks left out"),
    "repeat": ("last view taken to repeat the first", "last views taken to repeat the first"),
    "tilt": ("slice moved onto the common axis", "slices moved onto the common axis"),
    "shading": ("row given a flat from its own counts", "rows given flats from their own counts"),
    "air": ("offset in air taken off", "offsets in air taken off"),
    "faults": ("dead or hot reading left out", "dead or hot readings left out"),
    "saturation": ("saturated reading taken as a bound", "saturated readings taken as bounds"),
    "hits": ("reading under a stray hit left out", "readings under stray hits left out"),
    "levels": ("view whose beam level was put right", "views whose beam level was put right"),
    "views": ("bad view left out", "bad views left out"),
    "rings": (
        "channel whose gain was fitted, for rings",
        "channels whose gains were fitted, for rings",
    ),
    "metal": ("ray through metal straightened", "rays through metal straightened"),
    "outliers": ("reading that no image explains", "readings that no image explains"),
}
CORRECTIONS = (*_COUNTED, "blur")


def skipped(name: str, value: Any) -> tuple[str, ...]:
    """Names of corrections, from a list or from text with commas or spaces; "all" is every one."""
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(words, Iterable):
        raise InputError(f"{name}: expected names of corrections, such as rings, got {value!a}")
    given = {checks.choice(name, word, (*CORRECTIONS, "all")) for word in words}
    return tuple(word for word in CORRECTIONS if word in given or "all" in given)


def also_skipping(options: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The options, with these corrections left out as well."""
    skip = skipped("skip", (*skipped("skip", options.get("skip") or ()), *names))
    return {**options, "skip": skip} if skip else dict(options)


def in_words(counts: Mapping[str, int]) -> str:
    parts = (f"{n} {_COUNTED[name][n != 1]}" for name in _COUNTED if (n := counts.get(name)))
    return "; ".join(parts) or "none"
