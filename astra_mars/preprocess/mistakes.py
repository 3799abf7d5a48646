"""Telling counts from line integrals, and a sinogram from its transpose, by their look.

Air is at the ends of the detector. It is the brightest thing in counts and 0 in line integrals.
"""

import numpy as np

from ..errors import InputError
from ..scan import Scan
from .air import outline

_LARGEST_LOG = 30  # no detector measures a line integral beyond this


def check_readings(scan: Scan) -> None:
    """Refuse counts given as line integrals, and logarithms given as counts."""
    middle = scan.slice(scan.slices // 2)
    small = outline(np.where(middle.usable(), middle.readings, np.nan))
    span = f"from {small.min():.3g} to {small.max():.3g}"
    if scan.counts is None and _bright_air(small):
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


def guess_readings(readings: np.ndarray, whole_numbers: bool) -> str | None:
    """Either "counts" or "line-integrals", or None where the look does not tell."""
    small = outline(readings)
    if _bright_air(small):
        return "counts"
    if _hump(small) or np.abs(np.median(small[:, [0, -1]])) <= max(0.05, 0.1 * np.ptp(small)):
        return "counts" if _shaded_ends(small) else "line-integrals"
    rise = _rise(small.mean(0)) / np.abs(small).mean()
    if rise > 0.05 and not whole_numbers:
        return "line-integrals"
    if whole_numbers or np.median(small) > 1000 or (rise < -0.05 and small.max() <= 1.2):
        return "counts"
    return "counts" if rise < -0.05 and small.max() > _LARGEST_LOG else None


def looks_transposed(readings: np.ndarray) -> bool:
    """Whether air fills the first and last rows, and it is the columns that keep one sum."""
    small, turned = outline(readings), outline(readings.T)
    if min(*small.shape, *turned.shape) < 8:
        return False
    ends = turned[:, [0, -1]]
    return bool(small.mean(1).std() > 4 * small.mean(0).std() and ends.std() < 0.4 * turned.std())


def _rise(profile: np.ndarray) -> float:
    """How far the middle of the detector reads above its sides."""
    third = len(profile) // 3
    if not third:
        return 0.0
    return float(profile[third:-third].mean() - np.r_[profile[:third], profile[-third:]].mean())


def _bright_air(small: np.ndarray) -> bool:
    """A level plateau at an end of the detector that nothing exceeds, with a shadow beside it."""
    if small.shape[1] < 8:
        return False
    profile = np.median(small, axis=0)
    for end, inner in ((0, 1), (-1, -2)):
        level = profile[end]
        wobble = np.median(np.abs(small[:, end] - level))
        if not (0.9 < level < 1.1 or level > _LARGEST_LOG) or wobble > 0.1 * level:
            continue
        plateau = abs(profile[inner] - level) < 0.015 * level + wobble
        highest = profile.max() < 1.05 * level + 2 * wobble
        if plateau and highest and np.median(small.min(1)) < 0.85 * level - 4 * wobble:
            return True
    return False


def _hump(small: np.ndarray) -> bool:
    """Nothing at both ends of the detector, and much between."""
    ends, top = np.median(small[:, [0, -1]], axis=0), np.median(small.max(1))
    standing = top > 10 * np.median(np.abs(small[:, [0, -1]] - ends))
    return bool(standing and np.abs(ends).max() < 0.1 * top and not _shaded_ends(small))


def _shaded_ends(small: np.ndarray) -> bool:
    """Counts behind a collimator: dark ends, then at once the steady brightness of air."""
    profile = np.median(small, axis=0)
    lit = np.flatnonzero(profile > 0.5 * profile.max())
    if len(lit) < 10 or profile.max() < _LARGEST_LOG:
        return False
    inside = small[:, lit[1] : lit[-1]]
    return _bright_air(inside) or bool(np.ptp(np.median(inside, axis=0)) < 0.02 * profile.max())


def _far_too_faint(small: np.ndarray, incident: np.ndarray) -> bool:
    """The logarithms of an object wider than the field of view."""
    faint = (
        0 < small.max() < min(_LARGEST_LOG, 0.01 * np.max(incident, where=incident > 0, initial=0))
    )
    return bool(
        faint and _rise(small.mean(0)) > 0.1 * np.abs(small).mean() + small.std(0).mean() / 4
    )
