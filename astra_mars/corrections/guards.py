"""Mistakes that would give a wrong image in silence. Every way in passes here."""

import warnings

import numpy as np
from scipy import ndimage

from ..core.corrections import CORRECTIONS
from ..core.scan import Scan
from ..errors import MarsWarning
from ..readings.air import outline
from ..readings.kind import check_readings, dips_from_air
from .screening import screen

_TURN = 2 * np.pi
_FEWEST = 8  # views or bands, below which a look proves nothing
_STRIPE = 3  # bands; a narrower dip is a stripe
_DIP, _OFTEN = 0.05, 0.75  # a dip is this share of the range, in the views above this quantile
_UPRIGHT, _LEVEL = 0.95, 0.3  # the cosines of views that run along the columns, and along the rows
_POWER = 0.4  # how far from 2 the power of the aspect may be, by which their sums differ
_ROUNDING = 1e-3  # of float32 angles, summed over a scan
_ROUND_STEPS = np.arange(1, 61) / 20  # degrees, as people choose them
_ARCS = 45, 361  # degrees, that such steps add up to
NO_WEIGHT = (
    "the weights are all zero, so no reading counts; a weight or a mask is 0 for the readings to "
    "leave out, and 1 for those to keep"
)


def guard(scan: Scan, lower: float | None, own: bool) -> None:
    """Refuse or warn of a slice that stands for a scan. A user's `own` operator may place the
    rays anyhow, so there nothing is refused by its look."""
    if not scan.usable().any():
        if np.isfinite(scan.readings).any():  # or else the slice is refused when it is read
            _warn(f"{NO_WEIGHT}. The image is empty")
        return
    if not own:
        check_readings(scan)
    small = _outline(scan)
    if scan.counts is None and dips_from_air(small):
        _warn(
            "the sinogram is highest in air, as counts are before their logarithm is taken; "
            "line integrals are -log(counts / incident)"
        )
    elif (lower or 0) >= 0 and _negative(small) and _negative(_outline(_less_hits(scan, own))):
        _warn(
            f"line integrals go down to {small.min():.3g}, well below air, and the lower bound of "
            f"{lower or 0:g} clips the image there; for phase or difference data give lower=-inf "
            "(--lower=-inf, or MinConstraint), and otherwise check the sign of the logarithm"
        )
    if not own and _stretched(scan):
        _warn(
            "the views' sums differ as they do when ASTRA's line or linear kernel projects pixels "
            "that are not square, which it gets wrong; simulate the sinogram on square pixels"
        )
    if doubt := _odd_angles(scan.geometry.angles):
        _warn(f"angles: expected radians, got {doubt}")


def _outline(scan: Scan) -> np.ndarray:
    return outline(np.where(scan.usable(), scan.line_integrals(), np.nan))


def _less_hits(scan: Scan, own: bool) -> Scan:
    return screen(scan, set(CORRECTIONS) - {"faults", "hits"}, known=not own).scan


def _negative(small: np.ndarray) -> bool:
    """Whether views dip below 0 and below their ends, over more than a stripe's width."""
    if small.shape[1] < _FEWEST:
        return False
    floor = np.minimum(small[:, [0, -1]].min(1), 0)
    depth = np.quantile(floor - ndimage.maximum_filter1d(small, _STRIPE).min(1), _OFTEN)
    noise = np.median(np.abs(np.diff(small, axis=0 if len(small) > 1 else 1)))
    return bool(depth > max(_DIP * np.ptp(small), 2 * noise))


def _stretched(scan: Scan) -> bool:
    """Whether steep views read 1 / aspect of what they should, and the others aspect times it."""
    geometry = scan.geometry
    slant = np.abs(np.cos(geometry.angles))
    if geometry.aspect == 1 or slant.max() < _UPRIGHT or slant.min() > _LEVEL:
        return False
    sums = scan.line_integrals().sum(1)
    steep, flat = sums[slant >= _UPRIGHT].mean(), sums[slant <= _LEVEL].mean()
    ratio = np.log(flat / steep) / np.log(geometry.aspect) if min(steep, flat) > 0 else 0
    return bool(abs(ratio - 2) < _POWER)


def _odd_angles(angles: np.ndarray) -> str | None:
    """ASTRA wraps its angles to one turn, which leaves degrees no mark but their step."""
    if len(angles) < _FEWEST:
        return None
    counts, steps = np.array([len(angles), len(angles) - 1]), np.diff(angles)
    twice = np.radians([[np.pi], [_TURN]]) * counts[1] / counts
    if np.abs(np.ptp(angles) / twice - 1).min() < _ROUNDING:
        return f"a span of {np.ptp(angles):.3g}, as if they were converted from degrees twice"
    arcs = _ROUND_STEPS * len(angles)
    usual = np.r_[180 / counts, 360 / counts, _ROUND_STEPS[(arcs > _ARCS[0]) & (arcs <= _ARCS[1])]]
    for step in np.r_[usual, -usual]:
        if np.abs(_wrapped(np.cumsum(steps - step))).max() < _ROUNDING:
            return f"steps of {step:.4g}, which look like degrees; convert them with np.radians"
    return None


def _wrapped(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % _TURN - np.pi


def _warn(message: str) -> None:
    warnings.warn(message, MarsWarning, stacklevel=3)
