"""The roll of a cone beam's panel, from the projections of a full turn.

Their mean is the shadow of the object as a lathe would sweep it. So whatever the object and the
cone, it is its own mirror image about the shadow of the axis. But it also shows what stands still,
such as a collimator. Their spread does not, and is nearly as symmetric, so it must agree.
"""

import math

import numpy as np
from scipy import ndimage

from ..core.cone import in_cells, on_panel
from ..core.geometry import Geometry
from .tilt import LEAST

_BLUR = 1.2  # bins; interpolation then smooths the noise alike at every place
_BORDER = 3  # bins at the panel's edges, where the blur is one-sided
_STEPS = 20
_STEEPEST = 0.25  # the sine of the roll
_CHANCE = 15  # over the root of the number of bins: the share of asymmetry that noise may take off
_PLAIN = 0.15  # the least share that a roll must take off


def find_roll(
    frames: np.ndarray, counts: bool, geometry: Geometry, zoom: np.ndarray
) -> float | None:
    """The roll, if it is plainly not the geometry's.

    Args:
        frames: projections from evenly round the turn, as `counts` or else as line integrals.
        zoom: the geometry's rows, and its channels, in one of their bins.
    """
    logs = even = known = np.ma.masked_invalid(frames)
    if counts:  # roots are equally noisy everywhere
        logs, even = np.log(known.clip(1e-3 * known.max())), np.sqrt(known.clip(0))
    if (roll := _plain_roll(logs.mean(0).filled(0), geometry, zoom)) is None:
        return None
    second = _plain_roll(even.std(0).filled(0), geometry, zoom)
    agrees = second is not None and abs(second - roll) < abs(roll - geometry.roll) / 2
    return roll if agrees else None


def _plain_roll(shadow: np.ndarray, geometry: Geometry, zoom: np.ndarray) -> float | None:
    shadow = ndimage.median_filter(shadow, 3)  # against dead lines
    shadow = ndimage.gaussian_filter(shadow, _BLUR, mode="nearest")
    g, before = _fitted(shadow, geometry, zoom, 1)
    rolled, after = _fitted(shadow, g, zoom, 2)
    both = np.isfinite(before + after)
    if abs(rolled.roll - g.roll) * g.rows * g.row_pitch < 2 * LEAST * g.pitch or not both.any():
        return None
    share = max(_PLAIN, _CHANCE / math.sqrt(both.sum()))
    plain = np.sum(after[both] ** 2) < (1 - share) * np.sum(before[both] ** 2)
    return rolled.roll if plain else None


def _fitted(
    shadow: np.ndarray, start: Geometry, zoom: np.ndarray, unknowns: int
) -> tuple[Geometry, np.ndarray]:
    """The offset, or that and the roll, with the least asymmetry; and what is left of it.

    Slopes across the axis are compared, less what is smooth, as an uneven beam is lopsided too.
    """
    g, (rows, channels) = start, shadow.shape
    inner = shadow[_BORDER:-_BORDER, _BORDER:-_BORDER]
    up = on_panel(g, (np.arange(rows)[:, None] + 0.5) * zoom[0] - 0.5, (g.channels - 1) / 2)[1]
    across = np.arange(channels // 2) * zoom[1] * g.pitch
    x, y = np.meshgrid(across[1:] / across[-1], np.arange(rows) / rows)
    smooth = np.polynomial.polynomial.polyvander2d(x.ravel() ** 2, y.ravel(), (1, 2))
    units = np.diag([1, g.pitch / (g.rows * g.row_pitch)])[:unknowns] * zoom[1]  # a bin each

    def moved(by: np.ndarray) -> Geometry:
        return g.replace(offset=g.offset + by[0], roll=g.roll + by[1])

    def asymmetry(at: Geometry) -> np.ndarray:
        sides = []
        for side in (across, -across):
            bins = (np.stack(in_cells(at, side, up)) + 0.5) / zoom[:, None, None] - 0.5
            sides.append(ndimage.map_coordinates(inner, bins - _BORDER, order=1, cval=np.nan))
        return np.diff(sides[0] - sides[1]).ravel()

    left = np.full(len(smooth), np.nan)
    for _ in range(_STEPS):  # of Gauss and Newton's method, reweighted against outliers
        slopes = (asymmetry(moved(unit / 2)) - asymmetry(moved(-unit / 2)) for unit in units)
        terms = np.column_stack([asymmetry(g), *slopes])
        known = np.isfinite(terms).all(1)
        if known.sum() <= _CHANCE**2:
            break
        terms -= smooth @ np.linalg.lstsq(smooth[known], terms[known])[0]
        left, terms = terms[:, 0], terms[known]
        usual = np.average(terms[:, 0] ** 2, weights=np.sum(terms[:, 1:] ** 2, 1) + 1e-30)
        terms = terms / np.sqrt(terms[:, :1] ** 2 + 9 * usual + 1e-30)
        step = -np.linalg.lstsq(terms[:, 1:], terms[:, 0])[0].clip(-2, 2)
        if np.abs(step).max() < 0.003 or abs(math.sin(g.roll + step @ units[:, 1])) > _STEEPEST:
            break
        g = moved(step @ units)
    return g, left
