"""A scan's geometry as a table of ASTRA's vectors, which `--vectors` reads."""

import numpy as np

from ...core.geometry import Geometry
from ...errors import InputError
from ...runtime.files import PathLike, atomic
from .binned_rows import AnyReader

SUFFIXES = (".txt", ".csv", ".npy")


def recorded_vectors(geometry: Geometry, reader: AnyReader) -> np.ndarray:
    """For the detector as it was recorded, before any crop or binning: 12 a view, or 6 in 2D."""
    g, recorded = geometry, reader.recorded
    if g.beam == "fan-curved":
        raise InputError("--save-vectors: vectors cannot describe a curved detector; leave it out")
    vectors = g.poses().reshape(-1, 4, 3) if g.slices else g.view_vectors().reshape(-1, 3, 2)
    first, middle, *steps = vectors.swapaxes(0, 1)
    steps = [step / reader.factor for step in steps]
    sides = zip(
        steps, (g.channels, g.rows), recorded.crop[::-1], recorded.detector[::-1], strict=False
    )
    for step, bins, kept, cells in sides:
        middle = middle + (cells / 2 - kept.start - bins * reader.factor / 2) * step
    return np.hstack([first, middle, *steps])


def save_vectors(vectors: np.ndarray, path: PathLike) -> None:
    """A row for each view, as text or as `.npy`."""
    with atomic(path) as draft, open(draft, "wb") as file:
        if draft.suffix.lower() == ".npy":
            np.save(file, vectors)
        else:
            np.savetxt(file, vectors, "%.12g", "," if draft.suffix.lower() == ".csv" else " ")
