"""Errors of gain in single channels: stripes in the sinogram, rings in the image.

Assumes that the object turns far enough for its own detail to move. What is round and centred on
the axis stands still too, but it shows alike on both sides of the axis, and a stripe does not.
"""

import numpy as np
from scipy import ndimage

from ..core.scan import Scan
from ..readings.air import MAD, SIGMAS, deviation, median

ARC = np.radians(150)  # over less, too much of the object stands still as a stripe does
LEAST = 2e-4  # of the object's line integrals; fainter stripes do no harm
PLAIN = 1.5  # times what noise and the object give

_PERIOD = 12  # channels; slower changes across the detector are left to the object
_PADDING = 8  # periods, in which the filter's response dies away
_SECTORS = 12  # of the turn; a stripe is in all of them
_MEDIAN = 1.25  # the standard error of a median, over that of a mean
_SURE = 7.0  # standard errors, at which a lone stripe is believed
# Channels: that one stripe bends, with a neighbour on each side; that a wall does; and that the
# object's own curve and noise are taken from.
_SPIKE, _STRIPE, _WALL, _NEARBY = 3, 5, 7, 9
_SHAPE = np.array([0, -0.5, 1, -0.5, 0])  # the bends round one wrong gain
_UNLIKE = 0.3  # of a bend: how far it may miss that shape, and how much weaker its twin must be
_MIRRORED = 0.4  # of a smoothed bend; with more than this across the axis, it is a wall
_HELD = 30  # times tighter, for the gains over what plainly stands on both sides of the axis


def filtered(scan: Scan) -> Scan:
    """One slice less its stripes."""
    stripes = find_stripes(np.where(scan.usable(), scan.line_integrals(), np.nan))
    return _less(scan, stripes).replace(stripes=stripes)


def unfiltered(scan: Scan) -> Scan:
    """The slice with its stripes again. The filter takes some of the object too; a fit does not."""
    return scan if scan.stripes is None else _less(scan, -scan.stripes).replace(stripes=None)


def _less(scan: Scan, stripes: np.ndarray) -> Scan:
    if scan.counts is None:
        return scan.replace(sinogram=scan.readings - stripes)
    return scan.replace(counts=scan.counts * np.exp(stripes))


def find_stripes(sinogram: np.ndarray) -> np.ndarray:
    """What each channel adds to the line integrals of every view.

    Fine detail that is round and centred on the axis looks the same, and would go with it.
    """
    live = np.isfinite(sinogram).any(0)
    stripes = np.zeros(sinogram.shape[1], np.float32)
    if live.sum() < _PERIOD:
        return stripes
    # The object's edges move from view to view, so the median keeps only what stands still.
    bends = np.nan_to_num(median(np.diff(sinogram[:, live].astype(np.float64), 2), 0))
    # Undo the second difference, damped so that the object's own slow curve stays out.
    length = len(bends) + _PADDING * _PERIOD
    response = 2 * np.cos(2 * np.pi * np.fft.rfftfreq(length)) - 2
    damping = (2 * np.pi / _PERIOD) ** 4
    spectrum = np.fft.rfft(np.r_[0, bends], length) * response / (response**2 + damping)
    stripes[live] = np.fft.irfft(spectrum, length)[: len(bends) + 2]
    return stripes


def sector_means(sinogram: np.ndarray, order: np.ndarray) -> np.ndarray | None:
    """Each channel's mean in equal parts of the orbit; None if the views are too few to tell."""
    if len(sinogram) < 2 * _SECTORS or sinogram.shape[1] < 2 * _PERIOD:
        return None
    means = []
    for part in (sinogram[views] for views in np.array_split(order, _SECTORS)):
        lost = np.isnan(part)
        part[lost] = 0
        with np.errstate(invalid="ignore"):
            means.append(part.sum(0) / (len(part) - lost.sum(0, np.float32)))
    return np.array(means)


def stripe_sizes(means: np.ndarray, axis: float, plain: bool | None = None) -> np.ndarray | None:
    """How far each channel's gain may be off, as a standard deviation; None if no stripe shows.

    `means` are those of the sectors. `plain` says whether all channels have stripes, if known.
    """
    bends = np.pad(np.diff(means, 2) / 6**0.5, ((0, 0), (1, 1)), constant_values=np.nan)
    still = median(bends, 0)
    curve = ndimage.median_filter(np.nan_to_num(still), _NEARBY)  # the object's own, which is slow
    still, bends = still - curve, bends - curve
    doubt = _MEDIAN * median(np.abs(bends - still), 0) / MAD / np.sqrt(_SECTORS)
    channels = np.arange(len(still))
    facing = np.interp(2 * axis - channels, channels, still, left=np.nan, right=np.nan)
    lopsided = (still - facing) / 2**0.5
    if np.isfinite(lopsided).sum() < _PERIOD:
        return None
    least = LEAST * float(median(np.fmax.reduce(means, 1) - np.fmin.reduce(means, 1)))
    usual = deviation(lopsided)
    evidence = deviation(lopsided / (doubt + least + np.finfo(np.float32).tiny))
    if plain is None:
        plain = bool(evidence > PLAIN + SIGMAS / np.sqrt(len(still)))
    sizes = np.full(len(still), usual if plain else 0.0)

    size = np.nan_to_num(np.abs(still))
    doubt = np.fmax(doubt, ndimage.median_filter(np.nan_to_num(doubt), _NEARBY))
    standing = size > SIGMAS * np.maximum(doubt + least, sizes)
    if not (plain or (size > _SURE * doubt).any()):
        return None
    spikes = standing & _unmatched_spikes(np.nan_to_num(still), axis)
    likely = spikes | standing & (size > 2 * _across(size, axis, _WALL))
    agreeing = np.count_nonzero(bends * np.sign(still) > size / 2, axis=0)  # an arc is in fewer
    sure = likely & (size > _SURE * doubt + SIGMAS * least) & (agreeing >= _SECTORS - 1)
    # A thin wall is far sharper where it falls within one channel, but not once it is smoothed.
    smooth = ndimage.correlate1d(np.nan_to_num(still), [1, 2, 1])
    sure &= _across(smooth, axis, 1, 0) * smooth < _MIRRORED * smooth**2
    # Past a stripe the view goes on as it came; past the edge of an object it has a new slope.
    sure &= (
        np.abs(ndimage.correlate1d(np.nan_to_num(still + curve), np.ones(_WALL))) < _UNLIKE * size
    )
    if plain or sure.any():  # a detector with one stripe has others
        sizes = np.maximum(
            sizes, ndimage.maximum_filter1d(np.where(likely, PLAIN * size, 0), _STRIPE)
        )
    # The fit would take what is plainly on both sides for gains too, as that spares the penalty.
    shared = np.where(still * facing > 0, np.minimum(size, np.abs(facing)), 0)
    shared[ndimage.maximum_filter1d(spikes | (_across(1.0 * spikes, axis, 1, 0) > 0), _SPIKE)] = 0
    sizes[ndimage.maximum_filter1d(shared > SIGMAS * usual, _STRIPE) & plain] /= _HELD
    return sizes.astype(np.float32) if sizes.any() else None


def _across(values: np.ndarray, axis: float, width: int, past: float = np.inf) -> np.ndarray:
    """The greatest of `width` values round each channel's mirror image; `past` off the detector."""
    channels, widest = np.arange(len(values)), ndimage.maximum_filter1d(values, width)
    return np.interp(2 * axis - channels, channels, widest, left=past, right=past)


def _unmatched_spikes(bends: np.ndarray, axis: float) -> np.ndarray:
    """Channels that bend as one wrong gain does, unlike the other side of the axis.

    Two stripes may face each other by chance. A tube's wall has a tail, and a twin.
    """
    near = np.lib.stride_tricks.sliding_window_view(np.pad(bends, _STRIPE // 2), _STRIPE)
    misses = np.linalg.norm(near - bends[:, None] * _SHAPE, axis=1)
    twin = np.where(bends > 0, _across(bends, axis, _SPIKE), _across(-bends, axis, _SPIKE))
    return (misses < _UNLIKE * np.abs(bends)) & (twin < (1 - _UNLIKE) * np.abs(bends))
