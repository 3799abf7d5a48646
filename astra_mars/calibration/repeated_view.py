"""A last view that repeats the first, in a range of angles that was said to leave its end out."""

import numpy as np
from scipy import ndimage

from ..core.geometry import Geometry
from ..readings.gaps import filled
from .centre_of_rotation import search
from .opposite_rays import OppositeRays, plainly_smaller
from .sample import Sinogram, is_full_turn

_FEWEST = 16  # views
_RAYS = 60_000  # that are compared: half a step makes only a faint difference
_ORDERS = 24  # of the moments of a half turn
_SHADOW = 0.1  # of the largest line integrals; more than this is the object
_WHOLE = 0.6, 1.7  # the shares of a repeat's harmonics that count as one
_SIGMAS = 3.0


def repeats_first(sinogram: np.ndarray, geometry: Geometry, inclusive: np.ndarray) -> bool:
    """Whether the readings fit the `inclusive` angles plainly better than the geometry's.

    Both are evenly spaced, over a full turn or over half of one in a parallel beam.
    """
    if len(sinogram) < _FEWEST or (axis := search(Sinogram(sinogram, 0), geometry)) is None:
        return False
    views = filled(sinogram, np.isfinite(sinogram))
    if is_full_turn(geometry):
        views = ndimage.gaussian_filter1d(views, 1.0, axis=0, mode="nearest")[None]
        both = geometry.replace(angles=inclusive), geometry
        rays = (OppositeRays(views, g.plane(), rays=_RAYS) for g in both)
        return plainly_smaller(*(some.differences(axis) for some in rays))
    # A half turn has no opposite rays.
    share, doubt = _by_moments(views, axis)
    return _WHOLE[0] < share < _WHOLE[1] and share > _SIGMAS * doubt


def _by_moments(views: np.ndarray, axis: float) -> tuple[float, float]:
    """The n-th moment of parallel views has no harmonic of the angle above n (Helgason and Ludwig).

    Returns:
        How much of a repeat's harmonics the views show, and the standard error of that share.
    """
    shadow = ndimage.uniform_filter(views, (9, 3)).max(0) > _SHADOW * np.quantile(views, 0.99)
    place = np.arange(views.shape[1]) - axis
    radius = 1.05 * np.abs(place[shadow]).max(initial=0) + 2  # with the shadow's faint rim
    if shadow[[0, -1]].any() or (orders := int(min(_ORDERS, len(views) / 3, radius / 2))) < 4:
        return 0.0, np.inf
    basis = (
        np.polynomial.legendre.legvander(place / radius, orders) * (abs(place) < radius)[:, None]
    )
    basis *= np.sqrt(np.arange(orders + 1) + 0.5)
    moments = np.stack([v @ basis for v in (views, np.gradient(views, axis=1), views**2)], -1)
    parts = [_forbidden(moments[:, order], order) for order in range(orders + 1)]
    columns = np.concatenate(parts)
    # Neither an error in the axis nor beam hardening must pass for a turn.
    wanted, others = columns[:, [0, 3]], columns[:, 1:3]
    seen, ahead = (wanted - others @ np.linalg.lstsq(others, wanted, rcond=None)[0]).T
    if not (whole := ahead @ ahead) > 0:
        return 0.0, np.inf
    share = seen @ ahead / whole
    misses = seen - share * ahead
    # The orders disagree where more than noise is amiss. They share their noise, hence the factor.
    apart = np.linalg.norm((misses * ahead).reshape(len(parts), -1).sum(1)) / whole
    return float(share), float(1.3 * max(apart, np.std(misses) / np.sqrt(whole)))


def _forbidden(moments: np.ndarray, order: int) -> np.ndarray:
    """Columns of moments less the harmonics allowed; and the same of what a repeat would add."""
    angles = np.pi * np.arange(len(moments)) / len(moments)
    rates = 1j * np.arange(order % 2, order + 1, 2)
    waves = np.exp(rates * angles[:, None])
    allowed, slopes = (np.hstack([w.real, w.imag]) for w in (waves, rates * waves))
    fit = np.linalg.pinv(allowed)
    given = np.column_stack([moments, slopes @ (fit @ moments[:, 0]) * angles / (len(angles) - 1)])
    return given - allowed @ (fit @ given)
