"""ASTRA's geometry dicts: every 2D and 3D kind that places its rays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from .poses import frames
from .vectors import check_vectors, nearest_circular

_3D = ("cone", "cone_vec", "parallel3d", "parallel3d_vec")


def read(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> dict[str, Any]:
    """`Geometry`'s values, from a projection geometry and a volume geometry."""
    try:
        if proj_geom["type"] in _3D:
            return _in_3d(proj_geom, vol_geom)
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
            f"expected parallel, fanflat, parallel3d, cone or their _vec forms, got {kind!a}"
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


def _in_3d(proj: Mapping[str, Any], vol: Mapping[str, Any]) -> dict[str, Any]:
    if "GridSliceCount" not in vol:
        raise InputError(f"expected a 3D volume geometry for {proj['type']}, got a 2D one")
    slices, grid = checks.integer("GridSliceCount", vol["GridSliceCount"]), _grid(vol)
    (low, high), panel = window(vol, "Z", slices), ("DetectorRowCount", "DetectorColCount")
    rows, channels = (checks.integer(key, proj[key]) for key in panel)
    spacing = checks.number("slice thickness", (high - low) / slices, positive=True)
    grid |= {"slices": slices, "spacing": spacing, "elevation": (low + high) / 2}
    grid |= {"rows": rows, "channels": channels, "flipped": True}
    if proj["type"].endswith("_vec"):
        return grid | {"beam": proj["type"], "vectors": proj["Vectors"]}
    width, height = (
        checks.number(key, proj[key], positive=True)
        for key in ("DetectorSpacingX", "DetectorSpacingY")
    )
    if proj["type"] == "parallel3d":
        out, across, up = frames(checks.array("angles", proj["ProjectionAngles"], float).ravel())
        vectors = np.hstack([out, 0 * out, width * across, height * up])
        return grid | {"beam": "parallel3d_vec", "vectors": vectors}
    plane = {"type": "fanflat", "DetectorCount": channels, "DetectorWidth": width}
    scanner = _scanner({**proj, **plane})
    return grid | scanner | {"beam": "cone", "row_pitch": height * (scanner["pitch"] / width)}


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
