"""Beam hardening: thick parts read too little. `y + c y^2` makes line integrals add up again.

All of an object is in each of its parallel projections, so their sums must be equal. The
coefficient is the one that makes them so. A fan's rays are sorted into parallel ones first.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..core.angles import by_angle
from ..core.geometry import Geometry
from ..core.scan import Scan
from ..readings.gaps import filled

_HARMONICS = 6  # of the half turn, in which the object's shape shows
_LEAST = 0.015  # of the thickest line integral; a smaller change is not worth making
_DOUBT = 0.04  # of the same; an estimate must be surer than this


def straightened(scan: Scan, coefficient: float) -> Scan:
    """The scan with each line integral `y` above 0 as `y + coefficient y^2`."""
    extra = np.float32(coefficient) * np.maximum(scan.line_integrals(), 0) ** 2
    if scan.counts is None:
        return scan.replace(sinogram=scan.readings + extra)
    return scan.replace(counts=scan.counts * np.exp(-extra))


def estimate_hardening(scans: Sequence[Scan]) -> float | None:
    """The coefficient; 0 if there is plainly no hardening, and None if the readings cannot tell."""
    found, thickest = [], 0.0
    for scan in scans:
        sinogram = filled(scan.line_integrals(), scan.usable()).astype(np.float64)
        top = float(np.quantile(sinogram, 0.99))
        ends = ndimage.uniform_filter1d(sinogram[:, [0, -1]], 9, axis=0)
        if ends.max() < 0.1 * top and (sums := _sums(sinogram, scan.geometry.plane())):
            found.append(_regression(*sums))
            thickest = max(thickest, top)
    if not found:
        return None
    values, doubts = np.transpose(found)
    trust = 1 / np.maximum(doubts, 1e-9) ** 2
    if not trust.sum() * (_DOUBT / thickest) ** 2 > 1:
        return None
    value, doubt = float(np.average(values, weights=trust)), trust.sum() ** -0.5
    if value > 3 * doubt + _LEAST / thickest:
        return value
    # Hardening only ever lowers what thick parts read, so something else is amiss.
    return None if value < -3 * doubt - _DOUBT / thickest else 0.0


def _sums(sinogram: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, ...] | None:
    """Directions, and for each the integrals of y and of y^2 across its parallel rays."""
    order, angles = by_angle(geometry.angles)
    views = sinogram[order]
    normal, distance = (
        a[0]
        for a in geometry.replace(angles=geometry.angles[:1], vectors=None).ray_lines(
            np.arange(geometry.channels)
        )
    )
    width, directions = np.abs(np.gradient(distance)), angles
    if geometry.is_fan:
        # Each channel's ray is turned from the view's direction by its own angle.
        turned = np.angle((normal @ [1, 1j] * np.exp(-1j * geometry.angles[0])) ** 2) / 2
        if angles[-1] + 2 * np.median(np.diff(angles)) < 2 * np.pi:
            directions = angles[(angles >= turned.max()) & (angles <= angles[-1] + turned.min())]
        columns = (
            np.interp(directions, angles + t, y, period=2 * np.pi)
            for t, y in zip(turned, views.T, strict=True)
        )
        views = np.stack(list(columns), 1)
    if len(directions) < 4 * _HARMONICS:
        return None
    return directions, views @ width, np.maximum(views, 0) ** 2 @ width


def _regression(
    directions: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[float, float]:
    """The c for which `first + c second` is the same in every direction, and its standard error."""
    phases = 2 * directions[:, None] * np.arange(1, _HARMONICS + 1)
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    waves, first, second = (a - a.mean(0) for a in (waves, first, second))
    # The two share their noise. The slow part of `second` is the object's, if it stands above that.
    shape = waves @ np.linalg.lstsq(waves, second, rcond=None)[0]
    if not shape @ shape > 10 * waves.shape[1] * np.var(second - shape):
        return 0.0, np.inf
    value = -(shape @ first) / (shape @ second)
    misses = first + value * second
    slow = waves @ np.linalg.lstsq(waves, misses, rcond=None)[0]
    variance = max(np.var(misses), slow @ slow / waves.shape[1])
    return float(value), float(np.sqrt(variance / (shape @ shape)))
