"""The few slices from which a file's axis and corrections are settled."""

import contextlib

import numpy as np

from ...corrections.guards import NO_WEIGHT
from ...corrections.raw import RawSlice
from ...errors import InputError
from ...readings import air
from ...runtime.files import PathLike
from .binning import Binned
from .slices import Slices

_SAMPLE = 5
_HALVINGS = 8  # so 255 slices at most are tried, and that many only if the rest are air or damaged


def survey(path: PathLike, slices: Slices | Binned) -> tuple[list[RawSlice], list[RawSlice]]:
    """Some readable slices, most contrast first; and those of them that hold much of the object."""
    best: list[tuple[float, RawSlice]] = []
    failure, found = None, False
    for index in _spread(slices.shape[0]):
        try:
            raw = slices.read(index)
            plain = raw.without_dark()
        except InputError as error:
            failure = failure or error
            continue
        if raw.weights is not None and not raw.weights.any():
            failure = failure or InputError(f"{path}: expected usable readings, but {NO_WEIGHT}")
        readings = plain.trusted()
        if np.isfinite(readings).any() and (readings.any() or index == slices.shape[0] // 2):
            with np.errstate(all="ignore"):
                small = air.outline(readings / (1 if plain.incident is None else plain.incident))
            best = sorted([*best, (float(small.std()), raw)], key=lambda pair: -pair[0])[:_SAMPLE]
            found = found or air.shows_object(small)
        if found and len(best) == _SAMPLE:
            break
    if not best:
        raise failure or InputError(f"{path}: expected usable readings, got none that is finite")
    sample = [raw for _, raw in best]
    return sample, sample[: 1 + sum(contrast >= best[0][0] / 4 for contrast, _ in best[1:])]


def rows_near(row: float, slices: Slices | Binned) -> dict[int, RawSlice]:
    """Those of the three detector rows nearest to this one that can be read."""
    near = {}
    for index in sorted(range(slices.shape[0]), key=lambda index: abs(index - row))[:3]:
        with contextlib.suppress(InputError):
            near[index] = slices.read(index, ahead=True)
    return near


def _spread(count: int) -> list[int]:
    """The middle, then the quarters, the eighths and so on."""
    levels = range(1, _HALVINGS + 1)
    shares = (k / 2**level for level in levels for k in range(1, 2**level, 2))
    return list(dict.fromkeys(int(share * count) for share in shares))
