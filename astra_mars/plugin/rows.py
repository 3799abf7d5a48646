"""`parallel3d` data whose detector rows are not the volume's slices, rebinned so that they are."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.astra_dicts import window
from ..errors import InputError

_TOLERANCE = 1e-3  # of a slice's thickness


def one_row_a_slice(
    rays: Mapping[str, Any], grid: Mapping[str, Any], readings: dict[str, Any]
) -> tuple[Mapping[str, Any], Mapping[str, Any], dict[str, Any]]:
    """ASTRA's dicts and a `Scan`'s values, with each slice given the mean of the rows on it."""
    if not rays["type"].startswith("parallel3d"):
        return rays, grid, readings
    rows, slices = rays["DetectorRowCount"], grid["GridSliceCount"]
    low, high = window(grid, "Z", slices)
    spacing, vectors = (high - low) / slices, np.array(rays.get("Vectors", np.zeros((1, 12))))
    middle, step = vectors[0, 5], rays.get("DetectorSpacingY", vectors[0, 11])
    if not step or np.ptp(vectors[:, [5, 11]] * [1, rows], axis=0).max() > _TOLERANCE * spacing:
        return rays, grid, readings  # tilted or moving rows cannot be rebinned
    centres = (middle + (np.arange(rows) - (rows - 1) / 2) * step - low) / spacing
    half, bottoms = abs(step) / spacing / 2, np.arange(slices)[:, None]
    overlap = np.minimum(centres + half, bottoms + 1) - np.maximum(centres - half, bottoms)
    shares = np.where(overlap > _TOLERANCE, overlap / (2 * half), 0).astype(np.float32)
    if not shares.any():
        raise InputError("expected detector rows that see the volume, got none at its height")

    vectors[:, 5], vectors[:, 11] = 0, spacing
    level = {"Vectors": vectors} if "Vectors" in rays else {"DetectorSpacingY": spacing}
    ends = {"WindowMinZ": (low - high) / 2, "WindowMaxZ": (high - low) / 2}
    rays = {**rays, **level, "DetectorRowCount": slices}
    grid = {**grid, "options": {**grid["options"], **ends}}
    if rows == slices and np.allclose(shares, np.eye(rows), atol=_TOLERANCE):
        return rays, grid, readings
    return rays, grid, readings | _rebinned(shares, **readings)


def _rebinned(
    shares: np.ndarray, sinogram: np.ndarray, incident: Any, weights: Any, **_: Any
) -> dict[str, Any]:
    """`shares` is (slices, rows). A slice that no row sees is taken to be empty."""

    def summed(values: np.ndarray) -> np.ndarray:
        return np.tensordot(shares, values, 1)

    trust = np.nan_to_num(np.isfinite(sinogram) * (np.float32(1) if weights is None else weights))
    total, seen = summed(trust), np.reshape(shares.any(1), (-1, 1, 1))
    mean = summed(trust * np.nan_to_num(sinogram, posinf=0, neginf=0)) / np.maximum(total, 1e-30)
    if np.ndim(incident) == 3:
        incident = summed(incident) / np.maximum(shares.sum(1), 1e-30)[:, None, None]
        incident = np.where(seen, incident, incident.max())
    return {"sinogram": mean, "incident": incident, "weights": np.where(seen, total, 1)}
