"""The corrections by name: what `skip` takes, and the keys under which they are counted."""

from collections.abc import Iterable, Mapping
from typing import Any

from .. import checks
from ..errors import InputError

# What is counted under each name, for one and for many. `docs/corrections.md` has the rules.
_COUNTED = {
    "frames": ("faulty flat or dark field left out", "faulty flat or dark fields left out"),
    "repeat": ("last view taken to repeat the first", "last views taken to repeat the first"),
    "tilt": ("slice moved onto the common axis", "slices moved onto the common axis"),
    "shading": ("row given an estimated flat field", "rows given estimated flat fields"),
    "air": ("offset in air subtracted", "offsets in air subtracted"),
    "faults": ("dead or hot pixel left out", "dead or hot pixels left out"),
    "saturation": (
        "saturated pixel taken as a lower bound",
        "saturated pixels taken as lower bounds",
    ),
    "hits": ("zinger pixel left out", "zinger pixels left out"),
    "levels": ("view normalised for beam intensity", "views normalised for beam intensity"),
    "views": ("bad view left out", "bad views left out"),
    "rings": (
        "channel whose gain was fitted, for rings",
        "channels whose gains were fitted, for rings",
    ),
    "metal": ("ray through metal", "rays through metal"),
    "outliers": ("outlying pixel given less weight", "outlying pixels given less weight"),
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
