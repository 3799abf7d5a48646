"""The few slices from which a file's axis and corrections are settled."""

import contextlib
import functools

import numpy as np

from ...corrections.guards import NO_WEIGHT
from ...corrections.raw import RawSlice
from ...errors import InputError
from ...readings.sample import SIZE, search
from ...runtime.files import PathLike
from .binned_rows import AnyReader


def survey(path: PathLike, reader: AnyReader) -> tuple[list[RawSlice], list[RawSlice]]:
    """Some readable slices, most contrast first; and those of them that hold much of the object."""
    read = functools.lru_cache(SIZE)(reader.read)

    def transmission(index: int) -> np.ndarray:
        plain = read(index).without_dark()
        if plain.weights is not None and not plain.weights.any():
            raise InputError(f"{path}: expected usable readings, but {NO_WEIGHT}")
        if "flat" in reader.arrays:
            plain.check_lit()
        readings = plain.trusted()
        if not readings.any() and index != reader.shape[0] // 2:  # a blank row of the detector
            return np.full_like(readings, np.nan)
        with np.errstate(all="ignore"):
            return readings / (1 if plain.incident is None else plain.incident)

    ranked, solid = search(reader.shape[0], transmission, least=SIZE)
    sample = [read(index) for index in ranked[:SIZE]]
    return sample, sample[:solid]


def rows_near(row: float, reader: AnyReader) -> dict[int, RawSlice]:
    """Those of the three detector rows nearest to this one that can be read."""
    near = {}
    for index in sorted(range(reader.shape[0]), key=lambda index: abs(index - row))[:3]:
        with contextlib.suppress(InputError):
            near[index] = reader.read(index, ahead=True)
    return near
