"""A first estimate of the pixels' gains, from the readings alone. The fit finds the rest.

Gains stand still as the object turns, so they are in the mean of the views. Windows of that mean
are split into cosines: the weak ones are taken for gains, and the strong ones are left to the
object, which goes on through many rows or ends in an edge. Small square windows find gains that
differ from row to row. Long ones in a single row find broad stripes.

Assumes that gains are as rough on one side of the axis as on the other. Their roughness is measured
in what the two sides do not share, so that nothing round and centred can add to it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ..readings.air import MAD, SIGMAS
from ..readings.gaps import filled
from .rings import LEAST, PLAIN

_SQUARE, _LONG = 8, 128  # cells along a window's side
_ROWS, _LENGTHS = 3, 4  # the fewest rows for square windows, and long ones that fit side by side
_BROAD = np.s_[4:32]  # the long cosines, of 8 to 64 channels a period, that show broad stripes
_SLOW = 2  # long cosines; the first ones are the object's own outline
_STRONG = 2.5  # standard deviations; a stronger cosine is more and more left to the object
_ROUND = 1.5  # if the sides share more than this times what they do not, it is a round object
_TELLING = 0.05  # of the windows; fewer may be the edge of an object
_CAUGHT = 0.75  # of the variance of independent gains, which the estimate has
_WINDOWS = 64  # along each side, from which the roughness is taken
_SMOOTH = 3  # neighbouring cosines that share their roughness


def standing(sectors: np.ndarray) -> np.ndarray:
    """From a row's means over sectors of the orbit: their mean, and that with alternate quarters
    negated. Noise and a turning object give as much to each, and gains only to the first."""
    signs = (-1) ** (4 * np.arange(len(sectors)) // len(sectors))
    return np.stack([sectors.mean(0), signs @ sectors / len(sectors)]).astype(np.float32)


def find_gains(means: np.ndarray, axis: float) -> np.ndarray | None:
    """What each pixel adds to every view, as (rows, channels); None if no pattern stands out.

    `means` holds each row's `standing`, with NaN where it is not known.
    """
    still, moving, channels = means[:, 0], means[:, 1], np.arange(means.shape[2])
    near = channels[np.abs(channels - axis) <= min(axis, channels[-1] - axis)]
    sides, known = np.stack([near, round(2 * axis) - near]), np.isfinite(still)
    gains = np.zeros_like(still)
    for roughness in (_between_rows, _along_rows):
        if known.any() and (rough := roughness(still - gains, moving, sides)) is not None:
            gains += _weak(filled(still - gains, known), rough) * known
    return gains if gains.any() else None


def remaining(stripes: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The standard deviations that are left for the fit, once `gains` are taken off."""
    return np.sqrt(np.maximum(stripes**2 - np.mean(gains**2) / _CAUGHT, stripes**2 / _SQUARE))


def _between_rows(still: np.ndarray, moving: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """The standard deviation that gains give each cosine of a square window, if plainly any."""
    if len(still) < _ROWS or sides.shape[1] < 2 * _SQUARE:
        return None
    shape = min(len(still), _SQUARE), _SQUARE
    spectra = np.stack([_spectra(part, shape)[:, 1:] for part in _parts(still, moving, sides)])
    # Air that was clipped, or evened out, shows no gains and must not hide those elsewhere.
    power = np.mean(spectra[:2] ** 2, (2, 3))
    telling = power[0] > np.maximum(power[1], (SIGMAS * _least(still)) ** 2)
    if telling.sum() < max(_SQUARE, _TELLING * len(telling)):
        return None
    rough, doubt, shared = map(_deviations, spectra[:, telling])
    # Gains are in every cosine. What the object leaves near the axis is only in the slow ones.
    plain = (rough > PLAIN * doubt).all() and np.median(rough - _STRONG * doubt) > 0
    plain = plain and np.median(shared - _ROUND * rough) < 0
    return np.pad(rough, ((1, 0), (0, 0))) if plain else None  # what all rows share may be a wire


def _along_rows(still: np.ndarray, moving: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """The same for a long window."""
    if sides.shape[1] < _LENGTHS * _LONG:
        return None
    parts = (filled(part, np.isfinite(part)) for part in _parts(still, moving, sides))
    rough, doubt, shared = (_deviations(_spectra(part, (1, _LONG)))[0] for part in parts)
    plain = (rough - PLAIN * doubt)[_BROAD].min() > _least(still)
    if not (plain and np.median(shared[_BROAD] / rough[_BROAD]) < _ROUND):
        return None
    return np.sqrt(np.maximum(rough**2 - doubt**2, 0))[None] * (np.arange(_LONG) >= _SLOW)


def _weak(image: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """The part of an image that is in cosines no stronger than gains of this roughness make."""
    (height, width), last = rough.shape, image.shape[1] - rough.shape[1]
    starts, taper = np.r_[0 : last : width // _SQUARE, last], np.hanning(width + 2)[1:-1]
    limits = np.square(_STRONG * rough)
    total, cover = np.zeros((2, *image.shape), np.float32)
    for top, windows in enumerate(sliding_window_view(image, rough.shape)):
        spectra = fft.dctn(windows[starts], axes=(1, 2), norm="ortho")
        spectra *= limits / np.maximum(spectra**2, limits + np.finfo(np.float32).tiny)
        for left, part in enumerate(fft.idctn(spectra, axes=(1, 2), norm="ortho").T):
            total[top : top + height, starts + left] += taper[left] * part
            cover[top : top + height, starts + left] += taper[left]
    # A bead on the axis is many weak cosines, so their sum must be limited too.
    most = SIGMAS * float(np.sqrt(np.mean(rough**2)))
    return np.clip(total / cover, -most, most)


def _parts(still: np.ndarray, moving: np.ndarray, sides: np.ndarray) -> list[np.ndarray]:
    """What the two sides of the axis do not share, in each mean; and what they do in `still`."""
    left, right = sides
    signed = (still, -1), (moving, -1), (still, 1)
    return [(image[:, left] + sign * image[:, right]) / 2**0.5 for image, sign in signed]


def _spectra(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    down, across = (max(1, side // _WINDOWS) for side in image.shape)
    windows = sliding_window_view(image, shape)[::down, ::across]
    return fft.dctn(windows.reshape(-1, *shape), axes=(1, 2), norm="ortho")


def _deviations(spectra: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(np.median(np.abs(spectra), 0) / MAD, _SMOOTH, mode="nearest")


def _least(still: np.ndarray) -> float:
    return LEAST * float(np.nanmax(still) - np.nanmin(still))
