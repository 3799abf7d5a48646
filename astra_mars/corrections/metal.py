"""Metal hardens the beam, so a ray through much of it reads too little, and draws a dark streak.

A rough image of the row shows where the metal is. Its part `m` of each line integral is what stands
above the rays on either side. Every view holds all of the metal, so `m` should have the same sum in
each, but the sum dips where pieces line up. `m + c m^2` with the right `c` has no such dips.

No curve corrects the rays that graze the metal, or that it starves, so its rays also lose weight.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.angles import by_angle
from ..core.geometry import Geometry
from ..projectors import make_operator
from ..readings.air import LOG, SIGMAS, some_views
from ..readings.gaps import filled
from ..readings.rough import RoughImager, binning_of, has_rough_image, in_bins

_DENSE = 5.0  # times the main material; bone and enamel are less dense than this in tissue
_THICK = 0.5  # the least line integral of metal that hardens the beam enough to matter
_STARVING = 2.0  # metal that is thicker draws streaks even in a beam of one energy
_ERROR = 0.1  # of the metal in a ray or the next; more would blur the metal's outline
_GLANCE, _QUORUM = 16, 0.25  # views in which metal is looked for first, and the share that show it
_RELATED = 1.5  # times the formal standard error, as neighbouring views err alike
_LEAST = 0.02  # of the thickest metal; a smaller change is not worth making
_FLATTEST = 0.3  # the least slope of the straightening; below it, detail behind the metal is lost


class Metal(NamedTuple):
    """What to add to a row's line integrals, and to their variances."""

    change: np.ndarray
    variance: np.ndarray


class _Shadow(NamedTuple):
    behind: np.ndarray  # the mask of the readings whose rays meet the metal
    mass: np.ndarray  # the sum of m that each view should have, but for a common factor


def metal_correction(sinogram: np.ndarray, geometry: Geometry, scale: float) -> Metal | None:
    """For a row's line integrals, which have no gaps; None if no metal in it draws streaks.

    `scale` is the attenuation of the main material.
    """
    if not (_has_peaks(sinogram, geometry, scale) and has_rough_image(geometry)):
        return None
    if (shadow := _shadow(sinogram, geometry, scale)) is None:
        return None
    metal = np.maximum(sinogram - filled(sinogram, ~shadow.behind), 0)
    if (top := metal.max()) < _THICK:
        return None
    # The change keeps the metal's mass, so that rows with unlike coefficients agree on its density.
    usual = np.sum(metal**2) / metal.sum()
    change = metal * (metal - usual)
    amount, doubt = _steadying(metal.sum(1), change.sum(1), shadow.mass, geometry.angles)
    hardened = amount > SIGMAS * doubt and amount * (top - usual) > _LEAST
    if not hardened and top < _STARVING:
        return None
    amount = min(amount, (1 - _FLATTEST) / usual) if hardened else 0.0
    return Metal(amount * change, (_ERROR * ndimage.maximum_filter1d(metal, 3)) ** 2)


def _has_peaks(sinogram: np.ndarray, geometry: Geometry, scale: float) -> bool:
    """A quick look, which spares most scans the rest: metal makes tall and narrow peaks."""
    views = some_views(sinogram, _GLANCE)
    if not (_THICK < views.max() < LOG and scale > 0):
        return False
    seen = np.zeros(len(views), bool)
    for width in 2 ** np.arange(2, int(np.log2(geometry.channels))) + 1:
        least = max(_THICK, _DENSE / 2 * scale * width * geometry.cell_at_axis[1])
        seen |= ndimage.white_tophat(views, (1, width)).max(1) > least
    return bool(seen.mean() >= _QUORUM)


@functools.lru_cache(maxsize=1)  # the rows of a scan share it
def _imager(geometry: Geometry) -> RoughImager:
    return RoughImager(geometry)


def _shadow(sinogram: np.ndarray, geometry: Geometry, scale: float) -> _Shadow | None:
    """Of the metal in the row's rough image; None if there is none."""
    imager, binning = _imager(geometry), binning_of(geometry)
    image = imager(in_bins(sinogram[imager.views], binning))
    if not (metal := (image > _DENSE * scale) & imager.inside).any():
        return None
    project = make_operator(imager.geometry.in_pixels(), "astra").forward
    behind = project(ndimage.binary_dilation(metal).astype(np.float32)) > 0
    mass = project(ndimage.gaussian_filter(image * metal, 1)).sum(1)  # a sharp image would alias
    nearest = np.cos(geometry.angles[:, None] - geometry.angles[imager.views]).argmax(1)
    bins = np.minimum(np.arange(geometry.channels) // binning, behind.shape[1] - 1)
    return _Shadow(behind[nearest][:, bins], mass[nearest])


def _steadying(
    sums: np.ndarray, changes: np.ndarray, mass: np.ndarray, angles: np.ndarray
) -> tuple[float, float]:
    """The c for which `sums + c changes` follows `mass` over the views, and its standard error."""
    order, angles = by_angle(angles)
    # In a cone, metal also drifts into and out of a row, once a turn.
    allowed = mass[order, None] * np.c_[np.ones_like(angles), np.cos(angles), np.sin(angles)]
    both = np.c_[sums[order], changes[order]]
    sums, changes = (both - allowed @ np.linalg.lstsq(allowed, both, rcond=None)[0]).T
    # The two share a view's noise, so its neighbours stand in for it (an instrumental variable).
    beside = ndimage.correlate1d(changes, [1, 0, 1], mode="mirror")
    if not (shared := beside @ changes) > 0:
        return 0.0, np.inf
    amount = -(beside @ sums) / shared
    doubt = np.linalg.norm(beside * (sums + amount * changes)) / shared
    return float(amount), _RELATED * float(doubt)
