"""Views as in ASTRA's `_vec` forms: rows of source or ray, detector centre and channel step."""

from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError


def check_vectors(value: Any, fan: bool) -> np.ndarray:
    vectors = checks.array("vectors", value, np.float64)
    if vectors.ndim != 2 or vectors.shape[1] != 6 or not len(vectors):
        raise InputError(f"vectors: expected shape (views, 6), got {vectors.shape}")
    if not np.hypot(*vectors[:, :2].T).all():
        raise InputError("vectors: expected a ray direction or a source off the axis, got (0, 0)")
    ray = vectors[:, :2] - vectors[:, 2:4] if fan else vectors[:, :2]
    if flat := np.count_nonzero(cross(ray, vectors[:, 4:]) == 0):
        raise InputError(f"vectors: expected rays that cross the detector; {flat} views have none")
    return vectors


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The cross product of 2D vectors along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def nearest_circular(vectors: np.ndarray, fan: bool) -> dict[str, Any]:
    """`Geometry`'s values for the circular scanner that is nearest to free vectors."""
    first, middle, step = vectors[:, :2], vectors[:, 2:4], vectors[:, 4:]
    ray = first - middle if fan else first
    pitch, distance = np.hypot(*step.T), np.hypot(*first.T)
    nominal = {"angles": np.arctan2(first[:, 0], -first[:, 1]), "vectors": vectors}
    if not fan:
        return nominal | {"pitch": np.median(np.abs(cross(first, step)) / distance)}
    near = np.median(distance)
    far = np.median(np.abs(cross(ray, step)) / pitch)
    stretch = 1.0 if far > near else 2 * near / far
    return nominal | {
        "pitch": stretch * np.median(pitch),
        "source_to_axis": near,
        "source_to_detector": stretch * far,
    }
