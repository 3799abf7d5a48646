"""A beam that is not as bright as its flat field says adds a level to a view's line integrals.

The slow part of the level is read from air. What flickers from view to view is only measured here,
and is fitted with the image.

Assumes that an end of the detector sees air. Matter there reads as a dim beam does, so the end must
be the brightest part of the view, it must be flat up to a plain edge, and what it reads must not
turn with the object, as the path through a slab does.
"""

import numpy as np
from scipy import ndimage

from ..core.scan import Scan
from ..readings.air import LOG, SIGMAS, bands, deviation, median, some_views
from ..readings.gaps import filled

_FEWEST = 8  # views, and bands of channels
_SMOOTH = 9  # views; a change that is over sooner is flicker, or a bad view
_DIMMEST = 0.75  # a beam at under half of its flat is taken for matter, unless the object is darker
_EDGE = 4  # times the tolerance of flatness; a slope that is only just seen gains half of that
# Shares of the object's contrast:
_LEAST = 0.002  # a smaller level does no harm
_HARMLESS = 0.05  # a smaller level would do little harm if it were matter, so it needs no edge
_UNEVEN = 0.03  # how far a flat field may be off across the detector
# The inside of a cylinder R detectors wide rises by about its level over R^2 in half a detector.
_FLAT = 0.01  # which rules out up to R = 7
_WALL = 0.1  # of the level; inwards from the wall of a wide tube, a view brightens by more
_CHANGING = 0.15  # of the views, which must differ from the rest for the beam to be changing
_PARTS = 4  # of the detector, which all flicker alike


def find_levels(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray | None:
    """What air reads in each view, or 0 if not plainly otherwise. None if no air is in sight.

    The views are in the order in which they were taken, with NaN for unusable line integrals.
    """
    small = bands(sinogram)
    if min(small.shape) < _FEWEST:
        return None
    contrast = float(median(np.fmax.reduce(small, 1) - np.fmin.reduce(small, 1)))
    noise = deviation(np.diff(small[:, [0, -1]] - small[:, [1, -2]], axis=0)) / 2
    # No number of views averages out the gains of a band's channels.
    bends = median(np.diff(some_views(sinogram), 2), 0)
    doubt = deviation(bends) / np.sqrt(6 * sinogram.shape[1] / small.shape[1])
    least, ends = _LEAST * contrast, []
    for side in (small, small[:, ::-1]):
        if _is_air(median(side - side[:, :1], 0), float(median(side[:, 0])), contrast, doubt):
            clear = np.abs(side[:, 1] - side[:, 0]) <= 2 * SIGMAS * (noise + doubt) + least
            ends.append(np.where(clear, side[:, :2].mean(1), np.nan))
    if not ends:
        return None
    # Matter that passes one end only ever adds to it.
    low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
    agree = high - low <= 2 * SIGMAS * noise + least
    air = np.where(agree, (low + high) / 2, low)
    known = np.flatnonzero(air <= max(_DIMMEST, contrast))
    if len(known) < len(air) / 2:
        return None

    steady = float(median(air[known]))
    smooth = ndimage.median_filter(air[known], _SMOOTH, mode="mirror")
    plain = SIGMAS * deviation(np.diff(air[known])) / np.sqrt(_SMOOTH) + least
    changed = np.mean(np.abs(smooth - steady) > plain) > _CHANGING
    # Matter that passes the ends looks like a level there, but adds nothing to the view's mean.
    means = filled(small, np.isfinite(small))[known].mean(1)
    witnessed = np.mean(agree & (np.isfinite(ends).sum(0) == 2)) > 1 - _CHANGING
    passing = changed and not witnessed and np.std(means - smooth) > np.std(means)
    if passing or _turns_with_object(air[known], angles[known], noise + least):
        if median(np.abs(air[known] - steady)) > noise + least:
            return None
    elif changed:
        return np.interp(np.arange(len(air)), known, smooth)
    return np.full(len(air), steady if abs(steady) > 2 * doubt + least else 0.0)


def _is_air(rise: np.ndarray, level: float, contrast: float, doubt: float) -> bool:
    """`rise` is what each band usually reads above the one at the end, which reads `level`."""
    half = len(rise) // 2
    tolerance = SIGMAS * doubt + _FLAT * abs(level) / 2 + 2 * _LEAST * contrast
    width = int(np.argmax(np.r_[rise[:half] > tolerance, True]))
    harmless = level <= _HARMLESS * contrast
    brighter = _UNEVEN * contrast if harmless else _WALL * level
    if width < 2 or np.nanmin(rise) < -tolerance - brighter:
        return False
    if harmless:
        return True
    if width < half and not np.nanmax(rise[: 2 * width + 1]) > _EDGE * tolerance:
        return False
    places = (np.arange(width) - (width - 1) / 2) / half
    steepest = np.nansum(places * rise[:width]) / (places @ places) + doubt / np.linalg.norm(places)
    # The more the level would take from the object, the flatter the end must be.
    return bool(steepest <= max(_FLAT * level, _HARMLESS * contrast**2 / level))


def _turns_with_object(air: np.ndarray, angles: np.ndarray, noise: float) -> bool:
    """Whether a shape that repeats every half turn explains it twice as well as a drift does."""
    phases = np.outer(angles, [0, 2, 4])
    shape, drift = np.c_[np.cos(phases), np.sin(phases)], np.vander(np.linspace(0, 1, len(air)), 2)
    of_shape, of_drift = (
        np.mean((air - terms @ np.linalg.lstsq(terms, air)[0]) ** 2) for terms in (shape, drift)
    )
    return bool(of_drift - of_shape > max(of_shape - noise**2, noise**2 / 2))


def flicker(small: np.ndarray) -> float:
    """The standard deviation of the level from view to view; 0 if the beam looks steady.

    `small` holds the bands of the line integrals, with like views side by side.
    """
    if len(small) < 3 * _FEWEST or small.shape[1] < _FEWEST:
        return 0.0
    parts = np.array_split(np.diff(small, 2, axis=0) / 6**0.5, _PARTS, axis=1)
    bends = np.stack([median(part, 1) for part in parts])
    # What the object does as it turns, it does not do to each part of the detector alike.
    shared, apart = deviation(bends.mean(0)), deviation(np.ptp(bends, axis=0))
    least = _LEAST * float(median(np.fmax.reduce(np.abs(small), 1)))
    return shared if shared > apart + least else 0.0


def levelled(scan: Scan, levels: np.ndarray) -> Scan:
    """The scan with each view's level taken off its line integrals."""
    column = np.float32(levels[:, None] if np.ptp(levels) else levels[0])
    incident = None if scan.incident is None else scan.incident * np.exp(-column.clip(-LOG, LOG))
    sinogram = None if scan.sinogram is None else scan.sinogram - column
    return scan.replace(sinogram=sinogram, incident=incident)
