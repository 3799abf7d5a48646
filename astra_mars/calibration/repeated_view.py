"""A last view that repeats the first, in a range of angles that was said to leave its end out.

Each test asks how far the object turned: between views that face each other, or over them all.
"""

import numpy as np
from scipy import ndimage

from ..core.angles import coverage
from ..core.geometry import Geometry
from ..core.scan import Scan
from ..corrections.beam_hardening import estimate_hardening, straightened
from ..readings.gaps import filled
from .centre_of_rotation import find_axis

_ENDS = 4  # views on each side of the seam of a half turn
_ORDERS = 24  # of the moments of a half turn
_VIEWS = 256  # of a full turn, that are compared with their opposites


def repeats_first(sinogram: np.ndarray, geometry: Geometry) -> bool:
    """For evenly spaced views over a full turn, or half of one in a parallel beam. NaN is a gap."""
    known = np.isfinite(sinogram)
    if len(sinogram) < 4 * _ENDS or (axis := find_axis(sinogram, geometry)) is None:
        return False
    views = ndimage.gaussian_filter1d(filled(sinogram, known), 1.0)
    here = np.arange(geometry.channels)
    here = here[(2 * axis - here >= 0) & (2 * axis - here <= here[-1])]
    if coverage(geometry.angles) > 1.5 * np.pi:
        share, doubt = _full_turn(views, geometry, here, axis)
        return abs(share - 1) < 0.4 and share > 5 * doubt
    if known[np.r_[-_ENDS:_ENDS]].mean(1).min() <= 0.5:
        return False
    whole = Scan(geometry, filled(sinogram, known))
    whole = straightened(whole, estimate_hardening([whole]) or 0)  # which would bend the moments
    found = _half_turn(views, here, axis), _by_moments(whole.readings, axis)
    share, doubt = min(found, key=lambda both: both[1])
    return 0.6 < share < 1.7 and share > 3 * doubt


def _full_turn(
    views: np.ndarray, geometry: Geometry, here: np.ndarray, axis: float
) -> tuple[float, float]:
    """With the end put in, the ray that should be opposite has gone half a step too far."""
    fan = (here - axis) * geometry.pitch / geometry.distances[1] if geometry.is_fan else 0 * here
    fan = np.arctan(fan) if geometry.beam == "fan-flat" else fan
    step = np.angle(np.exp(1j * (geometry.angles[1] - geometry.angles[0])))
    ahead = (np.pi - 2 * fan * np.sign(step)) / abs(step)
    last = len(views) - 2 - ahead.max()
    rows = np.arange(1, last, max(1, int(last) // _VIEWS))[:, None]
    ours, theirs = (
        [_at(views, rows + lead + k, channels) for k in (-1, 0, 1)]
        for lead, channels in ((0, here), (ahead, 2 * axis - here))
    )
    course = (ours[2] - ours[0] + theirs[2] - theirs[0]) / 4 * ahead / len(views)
    return _share(theirs[1] - ours[1], course, course, (ours[1] + theirs[1]) / 2)


def _half_turn(views: np.ndarray, here: np.ndarray, axis: float) -> tuple[float, float]:
    """With the end put in, a step is missing between the last view and the first, mirrored."""
    ends = np.r_[views[-_ENDS:, here], _at(views, np.arange(_ENDS)[:, None], 2 * axis - here)]
    before, seam, after = np.diff(ends, axis=0)[_ENDS - 2 : _ENDS + 1]
    course = ends[-2:].sum(0) - ends[:2].sum(0)  # the outer views, whose noise is their own
    step = (before + after) / 2
    return _share(step - seam, step, course, ends.mean(0))


def _by_moments(views: np.ndarray, axis: float) -> tuple[float, float]:
    """The n-th moment of parallel views has no harmonic of the angle above n (Helgason and Ludwig).

    That ties all views together, where the seam has a few; but the whole object must be in sight.
    """
    shadow = ndimage.uniform_filter(views, (9, 3)).max(0) > 0.1 * np.quantile(views, 0.99)
    place = np.arange(views.shape[1]) - axis
    radius = 1.05 * np.abs(place[shadow]).max(initial=0) + 2
    if shadow[[0, -1]].any() or (orders := int(min(_ORDERS, len(views) / 3, radius / 2))) < 4:
        return 0.0, np.inf
    basis = (
        np.polynomial.legendre.legvander(place / radius, orders) * (abs(place) < radius)[:, None]
    )
    basis *= np.sqrt(np.arange(orders + 1) + 0.5)
    moments = np.stack([views @ basis, np.gradient(views, axis=1) @ basis], -1)
    parts = [_forbidden(moments[:, order], order) for order in range(1, orders + 1)]
    seen, shift, ahead = np.concatenate(parts).T
    # An error in the axis must not pass for a turn.
    seen, ahead = (v - shift * (shift @ v) / (shift @ shift + 1e-30) for v in (seen, ahead))
    if not (whole := ahead @ ahead) > 0:
        return 0.0, np.inf
    share = seen @ ahead / whole
    misses = seen - share * ahead
    # The orders disagree where more than noise is amiss. They share their noise, hence the factor.
    apart = np.linalg.norm((misses * ahead).reshape(orders, -1).sum(1)) / whole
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


def _at(views: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(
        views, np.broadcast_arrays(rows, channels), order=1, mode="nearest"
    )


def _share(
    seen: np.ndarray, expected: np.ndarray, course: np.ndarray, level: np.ndarray
) -> tuple[float, float]:
    """How much of `expected` there is in `seen`, judged along `course`; and its standard error."""
    trust = (
        np.exp(-level / 2) if np.abs(level).max() < 12 else np.ones_like(level)
    )  # as for photons
    # Neither a change of the beam's level nor an error in the axis may pass for a turn.
    others = np.stack([trust, trust * np.gradient(level, axis=-1)]).reshape(2, -1).T
    given = (trust * np.stack([seen, expected, course])).reshape(3, -1).T.astype(np.float64)
    seen, expected, course = (given - others @ np.linalg.lstsq(others, given, rcond=None)[0]).T
    if not (whole := expected @ course) > 0:
        return 0.0, np.inf
    share = seen @ course / whole
    # The smoothing ties the channels together, so fewer are independent than there seem to be.
    return float(share), float(2.5 * np.linalg.norm((seen - share * expected) * course) / whole)
