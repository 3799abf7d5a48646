"""ASTRA's 3D parallel geometries, where every detector row sees one slice of its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .errors import InputError

_TOLERANCE = 1e-3  # of a slice's thickness


class Flat(NamedTuple):
    """ASTRA's 2D dicts for any one slice, and how the slices are stacked."""

    proj_geom: dict[str, Any]
    vol_geom: dict[str, Any]
    slices: int
    spacing: float


def flatten(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> Flat:
    """From `parallel3d` or `parallel3d_vec`, and a 3D volume.

    Rows run along +y in ASTRA's volumes and along -y in its images. So the 2D geometry is
    mirrored in y, and its images stack up to the volume just as ASTRA lays it out.
    """
    try:
        return _flatten(proj_geom, vol_geom)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            "expected ASTRA's 3D projection geometry and then its 3D volume geometry; "
            f"got {type(error).__name__}: {error}"
        ) from None


def _flatten(proj: Mapping[str, Any], vol: Mapping[str, Any]) -> Flat:
    if proj["type"] not in ("parallel3d", "parallel3d_vec"):
        raise InputError(
            f"expected parallel3d or parallel3d_vec, got {proj['type']!a}; "
            "astra-mars reconstructs independent slices, and cone beams are not that"
        )
    counts = {"X": vol["GridColCount"], "Y": vol["GridRowCount"], "Z": vol["GridSliceCount"]}
    window = vol.get("option") or vol.get("options") or {}
    (left, right), (front, back), (low, high) = (
        (window.get(f"WindowMin{axis}", -n / 2), window.get(f"WindowMax{axis}", n / 2))
        for axis, n in counts.items()
    )
    slices = checks.integer("GridSliceCount", counts["Z"])
    spacing = checks.number("slice thickness", (high - low) / slices, positive=True)

    flat: dict[str, Any] = {"DetectorCount": proj["DetectorColCount"]}
    if proj["type"] == "parallel3d":
        angles = checks.array("angles", proj["ProjectionAngles"], np.float64)
        flat |= {"type": "parallel", "ProjectionAngles": -angles}
        flat["DetectorWidth"] = proj["DetectorSpacingX"]
        middle, step = np.zeros(1), np.array([proj["DetectorSpacingY"]])
    else:
        vectors = checks.array("vectors", proj["Vectors"], np.float64)
        flat |= {"type": "parallel_vec", "Vectors": _in_plane(vectors, proj, spacing)}
        middle, step = vectors[:, 5], vectors[:, 11]

    rows = proj["DetectorRowCount"]
    miss = np.abs(middle - (low + high) / 2) + np.abs(step - spacing) * (slices - 1) / 2
    if rows != slices or miss.max() > _TOLERANCE * spacing:
        raise InputError(
            f"expected one detector row in the middle of each slice ({slices}, {spacing:g} apart, "
            f"about z = {(low + high) / 2:g}), got {rows} rows, {step[miss.argmax()]:g} apart, "
            f"about z = {middle[miss.argmax()]:g}; give the volume one slice a row"
        )
    grid = {
        "GridRowCount": counts["Y"],
        "GridColCount": counts["X"],
        "option": {
            "WindowMinX": left,
            "WindowMaxX": right,
            "WindowMinY": -back,
            "WindowMaxY": -front,
        },
    }
    return Flat(flat, grid, slices, spacing)


def _in_plane(vectors: np.ndarray, proj: Mapping[str, Any], spacing: float) -> np.ndarray:
    """Rows of `parallel_vec`, mirrored in y."""
    if vectors.ndim != 2 or vectors.shape[1] != 12 or not len(vectors):
        raise InputError(f"vectors: expected shape (views, 12), got {vectors.shape}")
    ray, middle, across, up = np.split(vectors, 4, axis=1)
    width = np.hypot(across[:, 0], across[:, 1]) * proj["DetectorColCount"]
    rise = np.abs(ray[:, 2]) * width > _TOLERANCE * spacing * np.hypot(ray[:, 0], ray[:, 1])
    roll = np.abs(across[:, 2]) * proj["DetectorColCount"] > _TOLERANCE * spacing
    shear = np.hypot(up[:, 0], up[:, 1]) * proj["DetectorRowCount"] > _TOLERANCE * spacing
    if tilted := np.count_nonzero(rise | roll | shear):
        raise InputError(
            "expected independent slices, with rays and detector rows level and columns upright; "
            f"got {tilted} views that are tilted"
        )
    return np.hstack([part[:, :2] * (1, -1) for part in (ray, middle, across)])
