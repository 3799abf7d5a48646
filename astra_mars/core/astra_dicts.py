"""ASTRA's geometry dicts: 2D ones, cone beams, and 3D ones where each row sees one slice."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from .orbit import circle
from .vectors import check_vectors, nearest_circular

_TOLERANCE = 1e-3  # of a slice's thickness


def read(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> dict[str, Any]:
    """`Geometry`'s values, from a 2D projection geometry and volume, or a cone beam's."""
    try:
        if proj_geom["type"] in ("cone", "cone_vec"):
            return _cone(proj_geom, vol_geom)
        scanner = _scanner(proj_geom)
        if "GridSliceCount" in vol_geom:
            raise InputError("expected a 2D volume geometry, got a 3D one")
        return scanner | _grid(vol_geom)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            "expected ASTRA's projection geometry and then its volume geometry, as from "
            f"create_proj_geom and create_vol_geom; got {type(error).__name__}: {error}"
        ) from None


def _scanner(geom: Mapping[str, Any]) -> dict[str, Any]:
    kind = geom["type"]
    if kind not in ("parallel", "parallel_vec", "fanflat", "fanflat_vec"):
        raise InputError(
            f"expected parallel, fanflat, cone or their _vec forms, got {kind!a}; "
            "Scan.from_astra takes parallel3d too"
        )
    fan = kind.startswith("fan")
    scanner = {"beam": "fan-flat" if fan else "parallel", "channels": geom["DetectorCount"]}
    if kind.endswith("_vec"):
        return scanner | nearest_circular(check_vectors(geom["Vectors"], fan), fan)
    scanner |= {"angles": geom["ProjectionAngles"], "pitch": geom["DetectorWidth"]}
    if fan:
        near = checks.number("DistanceOriginSource", geom["DistanceOriginSource"], positive=True)
        far = near + checks.number("DistanceOriginDetector", geom["DistanceOriginDetector"], 0)
        if far == near:  # a virtual detector on the axis sees the same rays as one twice as far
            far, scanner["pitch"] = 2 * near, 2 * scanner["pitch"]
        scanner |= {"source_to_axis": near, "source_to_detector": far}
    return scanner


def _cone(proj: Mapping[str, Any], vol: Mapping[str, Any]) -> dict[str, Any]:
    if "GridSliceCount" not in vol:
        raise InputError("expected a 3D volume geometry for a cone beam, got a 2D one")
    slices, grid = checks.integer("GridSliceCount", vol["GridSliceCount"]), _grid(vol)
    (low, high), panel = window(vol, "Z", slices), ("DetectorRowCount", "DetectorColCount")
    rows, channels = (checks.integer(key, proj[key]) for key in panel)
    spacing = checks.number("slice thickness", (high - low) / slices, positive=True)
    grid |= {"slices": slices, "spacing": spacing, "elevation": (low + high) / 2}
    if proj["type"] == "cone_vec":
        middle = np.array([*grid["centre"], grid["elevation"]])
        scanner = circle(proj["Vectors"], rows, channels, middle)
    else:
        width, height = (
            checks.number(key, proj[key], positive=True)
            for key in ("DetectorSpacingX", "DetectorSpacingY")
        )
        plane = {"type": "fanflat", "DetectorCount": channels, "DetectorWidth": width}
        scanner = _scanner({**proj, **plane})
        scanner |= {"row_pitch": height * (scanner["pitch"] / width), "flipped": True}
    return grid | scanner | {"beam": "cone", "rows": rows, "channels": channels}


def _grid(geom: Mapping[str, Any]) -> dict[str, Any]:
    rows, columns = (checks.integer(key, geom[key]) for key in ("GridRowCount", "GridColCount"))
    (left, right), (low, high) = window(geom, "X", columns), window(geom, "Y", rows)
    pixel = checks.number("pixel", (right - left) / columns, positive=True)
    aspect = (high - low) / rows / pixel
    return {
        "size": (rows, columns),
        "pixel": pixel,
        "length_unit": "pixel" if pixel == 1 else "mm",  # 1 is ASTRA's default
        "aspect": 1.0 if abs(aspect - 1) < 1e-6 else aspect,  # ASTRA rounds windows to float32
        "centre": ((left + right) / 2, (low + high) / 2),
    }


def window(vol_geom: Mapping[str, Any], axis: str, count: int) -> tuple[float, float]:
    """Where a volume starts and ends along an axis."""
    ends = vol_geom.get("option") or vol_geom.get("options") or {}
    return ends.get(f"WindowMin{axis}", -count / 2), ends.get(f"WindowMax{axis}", count / 2)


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
        raise InputError(f"expected parallel3d, cone or their _vec forms, got {proj['type']!a}")
    counts = {"X": vol["GridColCount"], "Y": vol["GridRowCount"], "Z": vol["GridSliceCount"]}
    (left, right), (front, back), (low, high) = (window(vol, *item) for item in counts.items())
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
