"""Errors of gain in single channels: stripes in the sinogram, rings in the image."""

import numpy as np
from scipy import ndimage

from ..core.scan import Scan
from ..readings.air import median

ARC = np.radians(150)  # over less, too much of the object stands still as a stripe does
_PERIOD = 12  # channels; slower changes across the detector are left to the object
_SECTORS = 12  # of the turn; a stripe is in all of them
_MAD = 0.6745  # the median size of a standard normal
_LEAST = 2e-4  # of the object's line integrals; fainter stripes do no harm
_PLAIN = 1.5  # times what noise and the object give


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
    length = len(bends) + 8 * _PERIOD
    response = 2 * np.cos(2 * np.pi * np.fft.rfftfreq(length)) - 2
    damping = (2 * np.pi / _PERIOD) ** 4
    spectrum = np.fft.rfft(np.r_[0, bends], length) * response / (response**2 + damping)
    stripes[live] = np.fft.irfft(spectrum, length)[: len(bends) + 2]
    return stripes


def stripe_sizes(sinogram: np.ndarray, axis: float, plain: bool = False) -> np.ndarray | None:
    """How far each channel's gain may be off, as a standard deviation; None if no stripe shows.

    A wire on the axis or a tube round it stands still too, but alike on both sides of the `axis`.
    The line integrals are in order of angle, with NaN for those that are unusable. With `plain`,
    all channels are known to have stripes.
    """
    if len(sinogram) < 2 * _SECTORS or sinogram.shape[1] < 2 * _PERIOD:
        return None
    known = np.isfinite(sinogram)
    starts = np.arange(_SECTORS) * len(sinogram) // _SECTORS
    with np.errstate(invalid="ignore"):
        means = np.add.reduceat(np.where(known, sinogram, 0), starts) / np.add.reduceat(
            known, starts, dtype=np.float32
        )
    bends = np.pad(np.diff(means, 2) / 6**0.5, ((0, 0), (1, 1)), constant_values=np.nan)
    still = median(bends, 0)
    curve = ndimage.median_filter(np.nan_to_num(still), 9)  # the object's own, which is slow
    still, bends = still - curve, bends - curve
    doubt = 1.25 * median(np.abs(bends - still), 0) / _MAD / np.sqrt(_SECTORS)
    channels = np.arange(len(still))
    facing = np.interp(2 * axis - channels, channels, still, left=np.nan, right=np.nan)
    lopsided = (still - facing) / 2**0.5
    if np.isfinite(lopsided).sum() < _PERIOD:
        return None
    least = _LEAST * float(median(np.fmax.reduce(means, 1) - np.fmin.reduce(means, 1)))
    usual = float(median(np.abs(lopsided))) / _MAD
    evidence = median(np.abs(lopsided) / (doubt + least + 1e-12)) / _MAD
    plain = plain or bool(evidence > _PLAIN + 3 / np.sqrt(len(still)))
    sizes = np.full(len(still), usual if plain else 0.0)

    size = np.nan_to_num(np.abs(still))
    doubt = np.fmax(doubt, ndimage.median_filter(np.nan_to_num(doubt), 9))
    standing = (size > 3 * doubt + 4 * least) & (size > 3 * sizes)
    spikes = standing & _unmatched_spikes(np.nan_to_num(still), axis)
    likely = spikes | standing & (size > 2 * _across(size, axis, 7))
    agreeing = np.count_nonzero(bends * np.sign(still) > size / 2, axis=0)  # an arc is in fewer
    sure = likely & (size > 7 * doubt + 4 * least) & (agreeing >= _SECTORS - 1)
    # A thin wall is far sharper where it falls within one channel, but not once it is smoothed.
    smooth = ndimage.correlate1d(np.nan_to_num(still), [1, 2, 1])
    sure &= _across(smooth, axis, 1, 0) * smooth < 0.4 * smooth**2
    # Past a stripe the view goes on as it came; past the edge of an object it has a new slope.
    sure &= np.abs(7 * ndimage.uniform_filter1d(np.nan_to_num(still + curve), 7)) < size / 3
    if plain or sure.any():  # a detector with one stripe has others
        sizes = np.maximum(sizes, ndimage.maximum_filter1d(np.where(likely, 1.5 * size, 0), 5))
    # The fit would take what is plainly on both sides for gains too, as that spares the penalty.
    shared = np.where(still * facing > 0, np.minimum(size, np.abs(facing)), 0)
    shared[ndimage.maximum_filter1d(spikes | (_across(1.0 * spikes, axis, 1, 0) > 0), 3)] = 0
    sizes[ndimage.maximum_filter1d(shared > 3 * usual, 5) & plain] /= 30
    return sizes.astype(np.float32) if sizes.any() else None


def _across(values: np.ndarray, axis: float, width: int, past: float = np.inf) -> np.ndarray:
    """The greatest of `width` values round each channel's mirror image; `past` off the detector."""
    channels, widest = np.arange(len(values)), ndimage.maximum_filter1d(values, width)
    return np.interp(2 * axis - channels, channels, widest, left=past, right=past)


def _unmatched_spikes(bends: np.ndarray, axis: float) -> np.ndarray:
    """Channels that bend as one wrong gain does, unlike the other side of the axis.

    Two stripes may face each other by chance. A tube's wall has a tail, and a twin.
    """
    near = np.lib.stride_tricks.sliding_window_view(np.pad(bends, 2), 5)
    misses = np.linalg.norm(near - bends[:, None] * np.array([0, -0.5, 1, -0.5, 0]), axis=1)
    twin = np.where(bends > 0, _across(bends, axis, 3), _across(-bends, axis, 3))
    return (misses < 0.3 * np.abs(bends)) & (twin < 0.7 * np.abs(bends))
