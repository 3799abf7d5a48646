"""Neighbouring views as one, where a scan has more of them than its grid needs."""

import numpy as np

from ..core import cone
from ..core.geometry import Geometry

_SMEAR = 1.7  # pixels that a point at the rim may move in one merged view; it blurs less than T


def views_a_group(geometry: Geometry) -> int:
    """How many views in a row may be merged. Poses that jump from view to view allow only 1."""
    g = geometry
    if g.views < 2 or (g.vectors is not None and not g.slices):
        return 1
    rim = min(cone.radius(g), max(g.extent) / 2)
    moved = np.abs(np.diff(np.unwrap(g.angles))).max() * rim
    if g.vectors is not None:
        places = np.array([[rim, 0, 0, 1], [0, rim, 0, 1], [0, 0, 0, 1]]).T
        shadows = g.matrices() @ places
        cells = np.abs(np.diff(shadows[:, :2] / shadows[:, 2:], axis=0)).max()
        moved = max(moved, cells * g.pitch / g.magnification)
    return int(np.clip(_SMEAR * g.pixel / max(moved, 1e-9), 1, g.views // 2))


def merged_geometry(geometry: Geometry, group: int) -> Geometry:
    g = geometry
    if group == 1:
        return g
    if g.vectors is not None:
        return g.replace(vectors=merged(g.vectors, group))
    return g.replace(angles=merged(np.unwrap(g.angles)[:, None], group) % (2 * np.pi))


def merged(values: np.ndarray, group: int) -> np.ndarray:
    """The mean of each group along the last axis but one. The last group may be smaller."""
    firsts = np.arange(0, values.shape[-2], group)
    counts = np.diff(firsts, append=values.shape[-2]).astype(values.dtype)
    return np.add.reduceat(values, firsts, axis=-2) / counts[:, None]
