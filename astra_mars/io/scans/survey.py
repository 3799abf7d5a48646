"""The few slices from which a file's axis and corrections are settled."""

import functools

import numpy as np

from ...corrections.guards import NO_WEIGHT
from ...corrections.raw import RawSlice
from ...errors import InputError
from ...readings.sample import SIZE, search
from ...runtime.files import PathLike
from .binned_rows import AnyReader


def survey(path: PathLike, reader: AnyReader) -> list[RawSlice]:
    """Some readable slices, most contrast first."""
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

    ranked, _ = search(reader.shape[0], transmission, least=SIZE)
    return [read(index) for index in ranked[:SIZE]]
