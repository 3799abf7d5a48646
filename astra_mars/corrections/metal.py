"""Metal hardens the beam, so a ray through much of it reads too little, and draws a dark streak.

A rough image of the row shows where the metal is. Its part `m` of each line integral is what stands
above the rays on either side, and is straightened by a polynomial in `m`. FBP is linear, so each
power has an image of its own, and the coefficients are those that leave the fewest edges outside
the metal. Where they remove no streak, as in a beam of one energy, the row is left as it is.
"""

import functools

import numpy as np
from scipy import ndimage

from ..core.geometry import Geometry
from ..projectors import make_operator
from ..readings.air import LOG, deviation, some_views
from ..readings.gaps import filled
from ..readings.rough import RoughImager, binning_of, has_rough_image, in_bins

_DENSE = 5.0  # times the main material; bone and enamel are less dense than this in tissue
_THICK = 0.5  # the least line integral of metal that hardens the beam enough to matter
_GLANCE, _QUORUM = 16, 0.25  # views in which metal is looked for first, and the share that show it
_CLEAR = 3  # pixels round the metal, which its blur reaches
_POWERS = 2, 3
_REWEIGHTS = 10
_STREAKS = 0.02  # of the main material; where a correction changes less, it is not judged
_GAIN = 0.2  # the share of the edges in its streaks that a correction must remove
_FLATTEST = 0.2  # the least slope of the straightening; below it, detail behind the metal is lost


def metal_correction(sinogram: np.ndarray, geometry: Geometry, scale: float) -> np.ndarray | None:
    """What to add to a row's line integrals, which have no gaps; None if metal draws no streaks.

    `scale` is the attenuation of the main material.
    """
    if not (_has_peaks(sinogram, geometry, scale) and has_rough_image(geometry)):
        return None
    imager, binning = _imager(geometry), binning_of(geometry)
    image = imager(in_bins(sinogram[imager.views], binning)) / scale
    if not (metal := (image > _DENSE) & imager.inside).any():
        return None
    behind = _shadow(ndimage.binary_dilation(metal), imager, geometry)
    excess = np.maximum(sinogram - filled(sinogram, ~behind), 0)
    if (top := excess.max()) < _THICK:
        return None
    # Each term keeps the metal's mass, so that rows with unlike coefficients agree on its density.
    linear = [float(np.sum(excess**power) / excess.sum()) for power in _POWERS]

    def terms(m: np.ndarray) -> np.ndarray:
        return np.array([m**power - k * m for power, k in zip(_POWERS, linear, strict=True)])

    streaks = np.array([imager(in_bins(term, binning)) for term in terms(excess[imager.views])])
    outside = imager.inside & ~ndimage.binary_dilation(metal, iterations=_CLEAR)
    amounts = _fewest_edges(image, streaks / scale, outside)
    if amounts is None:
        return None
    paths = np.linspace(0, top)
    bend = amounts @ terms(paths)
    if bend[-1] <= 0:  # hardening only ever lowers what thick metal reads
        return None
    slopes = np.maximum(np.diff(bend), (_FLATTEST - 1) * paths[1])
    return np.interp(excess, paths, np.r_[bend[0], bend[0] + np.cumsum(slopes)]).astype(np.float32)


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


def _shadow(mask: np.ndarray, imager: RoughImager, geometry: Geometry) -> np.ndarray:
    """Which of the row's readings are of rays that meet these pixels of the rough image."""
    operator = make_operator(imager.geometry.in_pixels(), "astra")
    met = operator.forward(mask.astype(np.float32)) > 0
    turns = geometry.angles[:, None] - geometry.angles[imager.views]
    bins = np.minimum(np.arange(geometry.channels) // binning_of(geometry), met.shape[1] - 1)
    return met[np.cos(turns).argmax(1)][:, bins]


def _fewest_edges(image: np.ndarray, terms: np.ndarray, mask: np.ndarray) -> np.ndarray | None:
    """The amounts of the terms that give the least total variation in the mask, by reweighted least
    squares. None unless that is plainly less than the image's own."""
    smooth = ndimage.gaussian_filter(np.array([image, *terms]), (0, 1, 1))
    slopes = np.stack(np.gradient(smooth, axis=(1, 2)), 1)[..., mask].astype(np.float64)
    own, theirs = slopes[0], slopes[1:]
    before = after = np.hypot(*own)
    noise = deviation(before) + 1e-9
    for _ in range(_REWEIGHTS):
        weighted = theirs / np.hypot(after, noise)
        normal = np.einsum("adp,bdp->ab", weighted, theirs)
        amounts = np.linalg.lstsq(normal, -np.einsum("adp,dp->a", weighted, own), rcond=None)[0]
        after = np.hypot(*own + np.tensordot(amounts, theirs, 1))
    changed = np.abs(amounts @ smooth[1:, mask]) > _STREAKS
    import os

    if os.environ.get("DBG"):
        print(
            "   ",
            amounts.round(3),
            changed.sum(),
            round(after[changed].sum() / (before[changed].sum() + 1e-9), 2),
        )
    return amounts if after[changed].sum() < (1 - _GAIN) * before[changed].sum() else None
