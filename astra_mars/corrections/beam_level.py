"""A beam that is not as bright as its flat says: it adds a level to the line integrals of a view.

Air at the ends of the detector shows the level. With no air, only the fit can.
"""

import numpy as np
from scipy import ndimage

from ..readings.air import median, outline, shows_object
from ..readings.gaps import filled

_MAD = 0.6745  # the median size of a standard normal
_LEAST = 0.002  # of the object's line integrals; a smaller level does no harm
_LARGEST = 1.5  # a beam dimmer than this is matter, or a closed shutter
_EMPTY = 0.7  # the same for a row that shows nothing at all


def air_levels(sinogram: np.ndarray) -> np.ndarray | None:
    """What air reads in each view, where that is plainly not 0. None if no air is in sight.

    The line integrals are in order of angle, with NaN for those that are unusable.
    """
    live = np.flatnonzero(np.isfinite(sinogram[:: max(1, len(sinogram) // 64)]).any(0))
    if len(live) < 16 or len(sinogram) < 8:
        return None
    width = max(2, len(live) // 64)
    low, high = _extremes(sinogram[:: max(1, len(sinogram) // 64), live], width)
    # A row above the object is air throughout, and has only its level to judge flatness by.
    level = median(small := outline(sinogram), 1)
    empty = low < _EMPTY and not shows_object(small - level[:, None])
    contrast = max(high - low, empty * float(np.quantile(np.abs(level), 0.9)))
    sides = [_side(sinogram[:, end[: 2 * width]], contrast) for end in (live, live[::-1])]
    least, noise = _LEAST * (high - low), max(noise for _, noise in sides)
    # Air is the brightest that there is, but for what the flat is off by across the detector.
    lowest = low + 4 * noise * 2**0.5 + 0.03 * (high - low)
    ends = [end for end, _ in sides if np.isfinite(end).mean() > 0.4 and median(end) <= lowest]
    if not ends:
        return None
    middles = np.array([median(end) for end in ends])
    steady = float(middles.mean() if np.ptp(middles) < 4 * noise + least else middles.min())
    if steady > max(_LARGEST, (high - low) / 2):
        return None

    changes = np.array(ends) - middles[:, None]
    changes[changes > max(_LARGEST, (high - low) / 2)] = np.nan
    change, gap = median(changes, 0), np.fmax.reduce(changes) - np.fmin.reduce(changes)
    change = np.where(gap > 5 * noise + least, np.fmin.reduce(changes), change)  # matter adds
    known = np.isfinite(change)
    if known.mean() < 0.5:
        return None
    # Matter that passes the ends looks like a level there, but adds nothing to the view's mean.
    means = _means(sinogram)
    size = median(np.abs(change)) / _MAD
    varies = size > (1.5 if len(ends) == 2 else 3) * noise + np.nan_to_num(median(gap)) + least
    if varies or np.mean(change < -4 * noise - least) > 0.1:
        # Where no air shows, go by the steadier of the two: the level, or the object's own mean.
        own = means - change
        if _spread(np.diff(own[known])) < _spread(np.diff(change[known])) / 2:
            change = means - _bridged(own, known)
        change = _bridged(change, np.isfinite(change))
        agreed = len(ends) == 2 and np.mean(np.ptp(changes, axis=0) < 5 * noise + least) > 0.9
        if not (agreed or _spread(means - change) < _spread(means)):
            return None
    else:  # a single view needs the word of every end
        plain = (np.abs(changes) > 6 * noise + 5 * least).all(0)
        excess = means - _bridged(means, ~plain & np.isfinite(means))
        change = np.where(plain & (excess * change > change**2 / 2), change, 0)
    # One end's level is off by its channels' gains, which no number of views averages out.
    bends = median(np.diff(sinogram[:: max(1, len(sinogram) // 64), live], 2), 0)
    gains = float(median(np.abs(bends))) / _MAD / np.sqrt(6 * 2 * width * len(ends))
    doubt = 4 * noise / np.sqrt(len(change)) + 3 * gains + least
    doubt += np.ptp(middles) / 2 * (steady > middles.min())
    return change + (steady if abs(steady) > doubt else 0)


def flicker(sinogram: np.ndarray) -> float:
    """The standard deviation of the level from view to view; 0 if the beam looks steady."""
    if len(sinogram) < 24 or sinogram.shape[1] < 16:
        return 0.0
    sample = sinogram[:, :: max(1, sinogram.shape[1] // 128)]
    parts = np.array_split(np.diff(sample, 2, axis=0) / 6**0.5, 4, axis=1)
    bends = np.stack([median(part, 1) for part in parts])
    # What the object does as it turns, it does not do to each quarter of the detector alike.
    common = bends.mean(0)
    shared, apart = (float(median(np.abs(v))) / _MAD for v in (common, np.ptp(bends, axis=0) / 2))
    low, high = _extremes(sample, 2)
    return shared if shared > 1.5 * apart + _LEAST * max(high - low, abs(high)) else 0.0


def _means(sinogram: np.ndarray) -> np.ndarray:
    known = np.isfinite(sinogram)
    means = (sinogram if known.all() else filled(sinogram, known)).mean(1)
    return np.where(known.any(1), means, np.nan)


def _bridged(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])


def _spread(values: np.ndarray) -> float:
    """The mean distance from the median, which a few bad views cannot drown."""
    return float(np.nanmean(np.abs(values - median(values))))


def _extremes(sinogram: np.ndarray, width: int) -> tuple[float, float]:
    """The usual least and greatest of a view, in bands of channels."""
    count = sinogram.shape[1] // width
    bands = median(sinogram[:, : count * width].reshape(len(sinogram), count, width), 2)
    return float(median(np.fmin.reduce(bands, 1))), float(median(np.fmax.reduce(bands, 1)))


def _side(end: np.ndarray, contrast: float) -> tuple[np.ndarray, float]:
    """Each view's level at one end of the detector, NaN where that is not flat; and its noise."""
    outer, inner = (median(half, 1) for half in np.split(end.astype(np.float64), 2, axis=1))
    rise = inner - outer
    noise = float(np.nan_to_num(median(np.abs(np.diff(rise))))) / _MAD / 2**0.5
    usual = float(median(rise))
    # The rim of a wide object keeps darkening inwards, if the noise lets that be seen.
    doubt = 4 * noise / np.sqrt(len(end))
    if not (usual <= 0.015 * contrast + doubt and doubt <= 0.03 * contrast):
        return np.full(len(end), np.nan), noise / 2
    off = np.nan_to_num(rise - usual)
    flat = np.abs(off) <= 4 * noise + _LEAST * contrast
    flat &= np.abs(ndimage.uniform_filter1d(off * flat, 9)) <= noise + _LEAST * contrast
    return np.where(flat, (outer + inner) / 2, np.nan), noise / 2
