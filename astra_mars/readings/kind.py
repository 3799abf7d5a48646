"""Telling counts from line integrals, and a sinogram from its transpose, by their look.

Air is at the ends of the detector. It is the brightest thing in counts and 0 in line integrals.
"""

import numpy as np

from ..core.scan import Scan
from ..errors import InputError
from .air import MAD, outline

_LARGEST_LOG = 30  # no detector measures a line integral beyond this
_MANY = 1000  # line integrals seldom pass this, even with a pixel as the unit of length
_DOME = 0.5  # a middle this much brighter than the sides may be an object, and not just the beam
_FEWEST = 8  # bands, below which a look tells nothing
_OVER_FLAT = 1.2  # counts over their flat stay below this, and line integrals seldom do
_PLAIN = 5  # times the noise, or another spread
# Shares of a level, or of an object's height:
_EVEN = 0.02  # a plateau of air is this even
_SLIGHT = 0.05  # a beam that is not quite even explains this much
_CLEAR = 0.1  # and it takes an object to explain this much
_FAINT = 0.01  # no counts are all so far below their flat


def check_readings(scan: Scan) -> None:
    """Refuse counts given as line integrals, and logarithms given as counts."""
    middle = scan.slice(scan.slices // 2)
    small = outline(np.where(middle.usable(), middle.readings, np.nan))
    span = f"from {small.min():.3g} to {small.max():.3g}"
    # The inside of a wide object can look like that at one end, so modest numbers need both.
    if scan.counts is None and _bright_ends(small) >= (1 if small.max() > _MANY else 2):
        raise InputError(
            f"sinogram: expected line integrals, which are 0 in air, got values {span} that are "
            "highest in air and look like counts; give them as counts (--readings counts), or "
            "take -log(counts / incident)"
        )
    if scan.counts is not None and (_hump(small) or _far_too_faint(small, middle.incident)):
        raise InputError(
            f"counts: expected readings that are highest in air, got values {span} that are "
            "highest in the object and look like logarithms; give them as line integrals "
            "(sinogram, or --readings line-integrals)"
        )


def guess_readings(readings: np.ndarray) -> str | None:
    """Either "counts" or "line-integrals", or None where the look does not tell."""
    small = outline(readings)
    if _bright_ends(small):
        return "counts"
    if _hump(small) or np.abs(np.median(small[:, [0, -1]])) <= max(_SLIGHT, _CLEAR * np.ptp(small)):
        return "counts" if _shaded_ends(small) else "line-integrals"
    if _stands_on_plateau(small):  # line integrals in another unit, or an electron microscope's
        return "counts" if _shaded_ends(small) else "line-integrals"
    rise = _rise(small.mean(0)) / np.abs(small).mean()
    if abs(small.mean() - 1) < _SLIGHT and np.ptp(small.mean(0)) < _SLIGHT:
        return "counts"  # air, divided by its flat
    # No air is in sight, so the shape must agree with the size of the numbers.
    if np.median(small) < 0 or (np.median(small) > _MANY and rise > _DOME):
        return None
    if not np.modf(readings[np.isfinite(readings)])[0].any() or np.median(small) > _MANY:
        return "counts"
    like_logs = _OVER_FLAT < small.max() < _LARGEST_LOG
    if rise > (_SLIGHT if like_logs else _CLEAR):
        return "line-integrals"
    return "counts" if rise < -(_SLIGHT + _CLEAR) and not like_logs else None


def dips_from_air(small: np.ndarray) -> bool:
    """Whether an outline is a shadow on a bright ground, however faint or wide the shadow is."""
    level, top = np.median(small[:, [0, -1]]), small.max()
    if small.shape[1] < _FEWEST or level <= 0 or small.min() < -_SLIGHT * level:
        return False
    depth = level - np.median(small.min(1))
    noise = np.median(np.abs(small[:, 0] - small[:, 1] - np.median(small[:, 0] - small[:, 1])))
    if depth < _PLAIN * noise or -_rise(small.mean(0)) <= _CLEAR * abs(depth):
        return False
    # The inside of a wide pipe dips too, but from no plateau, and from no telling level.
    plateau = np.ptp(np.median(small[:, [0, 1, -2, -1]], axis=0)) < _CLEAR * depth
    return bool(plateau or abs(top - 1) < _CLEAR or top > _MANY)


def looks_transposed(readings: np.ndarray) -> bool:
    """Whether air fills the first and last rows, and it is the columns that keep one sum."""
    small, turned = outline(readings), outline(readings.T)
    if min(*small.shape, *turned.shape) < _FEWEST:
        return False
    ends, spread = turned[:, [0, -1]], turned.std()
    extreme = np.abs(np.quantile(turned, [_EVEN, 1 - _EVEN]) - ends.mean()).min() < spread / 2
    one_sum = small.mean(1).std() > _PLAIN * small.mean(0).std()
    return bool(extreme and ends.std() < 2 * spread / _PLAIN and one_sum)


def _rise(profile: np.ndarray) -> float:
    """How far the middle of the detector reads above its sides."""
    third = len(profile) // 3
    if not third:
        return 0.0
    return float(profile[third:-third].mean() - np.r_[profile[:third], profile[-third:]].mean())


def _bright_ends(small: np.ndarray) -> int:
    """How many ends of the detector are a plateau that nothing exceeds, beside a shadow."""
    if small.shape[1] < _FEWEST:
        return 0
    profile, ends = np.median(small, axis=0), 0
    for end, inner in ((0, 1), (-1, -2)):
        level = profile[end]
        wobble = np.median(np.abs(small[:, end] - level))
        if not (abs(level - 1) < _CLEAR or level > _LARGEST_LOG) or wobble > _CLEAR * level:
            continue
        noise = np.median(np.abs(np.diff(small[:, end] - small[:, inner], append=0)))
        plateau = max(wobble, abs(profile[inner] - level)) < _EVEN * level + noise / MAD
        highest = np.median(small.max(1) - small[:, end]) < _SLIGHT * level + _PLAIN * noise
        shadow = level - np.median(small.min(1)) > _CLEAR * level + _PLAIN * wobble
        ends += bool(plateau and highest and shadow)
    return ends


def _hump(small: np.ndarray) -> bool:
    """Nothing at both ends of the detector, and much between."""
    ends, top = np.median(small[:, [0, -1]], axis=0), np.median(small.max(1))
    standing = np.median(np.abs(small[:, [0, -1]] - ends)) < _CLEAR * top
    return bool(standing and np.abs(ends).max() < _CLEAR * top and not _shaded_ends(small))


def _stands_on_plateau(small: np.ndarray) -> bool:
    """Whether both ends of the detector are one low, level floor, with a hump between them."""
    if small.shape[1] < _FEWEST:
        return False
    floor = np.median(small[:, [0, 1, -2, -1]], axis=0)
    above = small - floor.mean()
    height, depth = np.median(above.max(1)), -np.median(above.min(1))
    return bool(max(np.ptp(floor), depth / 2) < _SLIGHT * height and _hump(above))


def _shaded_ends(small: np.ndarray) -> bool:
    """Counts behind a collimator: dark ends, then at once the steady brightness of air."""
    profile = np.median(small, axis=0)
    lit = np.flatnonzero(profile > profile.max() / 2)
    if len(lit) < _FEWEST + 2 or profile.max() < _LARGEST_LOG:
        return False
    inside = small[:, lit[1] : lit[-1]]
    return bool(_bright_ends(inside) or np.ptp(np.median(inside, axis=0)) < _EVEN * profile.max())


def _far_too_faint(small: np.ndarray, incident: np.ndarray) -> bool:
    """The logarithms of an object wider than the field of view."""
    faint = (
        0
        < small.max()
        < min(_LARGEST_LOG, _FAINT * np.max(incident, where=incident > 0, initial=0))
    )
    return bool(
        faint and _rise(small.mean(0)) > _CLEAR * np.abs(small).mean() + small.std(0).mean() / 4
    )
