"""One fit for scatter and beam hardening: the amounts that make a coarse image flat between edges.

Both make thick paths read too little, which cups the image. FBP is linear, so each unknown has an
image of its own, and least squares finds the mixture that is flattest in every region. In air that
asks only that the views agree with each other. In matter it assumes that a region is of one
density, and that is what serves a round object. The air tells the two faults apart, as scatter
spreads past the object's shadow and hardening does not.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core import regions
from ..core.angles import by_angle, coverage
from ..core.geometry import Geometry
from ..corrections.scatter import WIDTH, Overview, integrals_of, less_haze
from ..projectors.fbp import FBP
from ..readings.air import deviation
from ..readings.scale import intensity_scale
from ..runtime.threads import Workers

_WIDTHS = WIDTH * 2.0 ** np.arange(-1, 3)  # of the haze; the one that fits best is taken
_VIEWS, _FEWEST = 180, 24  # that the coarse image needs, and with which it is of any use
_ARC = 0.95 * np.pi  # FBP of a shorter one is not flat, whatever the beam
_FIELD = 0.95  # of the field's radius; FBP is not to be trusted at the rim
_CUT_OFF = 0.1  # of the thickest line integral; an end of the detector that reads more is in matter
_EDGE = 0.03  # of the main material's attenuation: the step in one pixel that ends a region
_CLEAR = 2  # pixels beside an edge, which its blur reaches
_CELLS = 12  # across the image; their means hold the cupping, but little noise or fine detail
_ROUNDS, _REWEIGHTS = 4, 8  # of linearising, and of weighing the cells anew
_TAIL = 2.5  # standard deviations; a cell that is farther off holds some faint structure
_FLATTEST = 5e-4  # of the main material's attenuation; no cell is trusted beyond this
_RELATED = 2.0  # times the formal standard error, as neighbouring cells and rows err alike
_SIGMAS = 3.0
# Shares of the thickest line integral, by which a correction changes it:
_LEAST = 0.015  # a smaller change is not worth making
_DOUBT = 0.04  # an estimate must be surer than this


class Cupping(NamedTuple):
    """What the readings show. An amount is 0 unless it stands plainly above its doubt.

    Attributes:
        scatter, width: the haze's share of the beam, and its width over the detector's.
        hardening: c, in `y + c y^2`.
        ambiguous: the other fault would explain the readings as well.
    """

    scatter: float = 0.0
    width: float = WIDTH
    hardening: float = 0.0
    ambiguous: bool = False


class _Estimate(NamedTuple):
    values: np.ndarray
    doubts: np.ndarray
    cost: float


def fit_cupping(
    overview: Overview, rows: Sequence[int], plane: Geometry, blame_scatter: bool
) -> Cupping | None:
    """None if the readings cannot tell.

    Args:
        rows: those of the overview that `plane`, a 2D geometry, describes.
        blame_scatter: which fault to take, where either would do.
    """
    views = by_angle(plane.angles)[0][:: max(plane.views // _VIEWS, 1)]
    geometry, inside = _coarse(plane, views, overview.binning)
    if len(views) < _FEWEST or coverage(plane.angles) < _ARC:
        return None
    overview = overview.of_views(views)
    if _is_cut_off(integrals_of(overview.transmission[rows]), geometry):
        return None
    fbp, found = FBP(geometry, Workers(1)), Cupping()
    for _ in range(_ROUNDS):
        sinograms, reach = _linearised(overview, rows, found)
        images = np.array([[fbp(sinogram, 1.0) for sinogram in part] for part in sinograms])
        cells, matter = _cells(images, inside)
        last, chosen = found, _choose(cells, matter, reach, blame_scatter)
        if chosen is None or (found := chosen) == last:
            return chosen
    return found


def _coarse(plane: Geometry, views: np.ndarray, binning: int) -> tuple[Geometry, np.ndarray]:
    """The geometry of the overview on a grid that is its field of view, and that field's mask."""
    g = regions.coarser(regions.cropped(plane, views=views), binning)
    radius, pixel = float(_ends(g).max()), g.pitch / g.magnification
    side = math.ceil(2 * radius / pixel)
    g = g.replace(size=(side, side), pixel=pixel, centre=(0, 0), aspect=1.0)
    x, y = g.pixel_centres()
    return g, np.hypot(x, y[:, None]) < _FIELD * radius


def _ends(geometry: Geometry) -> np.ndarray:
    """How far from the axis the first and the last channel see."""
    return np.abs(geometry.ray_lines(np.array([0, geometry.channels - 1]))[1]).mean(0)


def _is_cut_off(integrals: np.ndarray, geometry: Geometry) -> bool:
    """Whether the object leaves the field, which cups its image too. A full turn needs one end."""
    ends = [0, -1] if coverage(geometry.angles) < 2 * _ARC else [-np.argmax(_ends(geometry))]
    outermost = ndimage.median_filter(integrals[..., ends], (1, 5, 1))
    return not outermost.max() < _CUT_OFF * np.quantile(integrals, 0.99)


def _linearised(
    overview: Overview, rows: Sequence[int], at: Cupping
) -> tuple[np.ndarray, np.ndarray]:
    """Sinograms, and how much a unit of each unknown changes the thickest line integral.

    The sinograms are the corrected one; the same with the unknowns at 0; and its derivatives by the
    beam's level, by the hardening, and by the scatter of each width.
    """
    haze = overview.haze(at.scatter, at.width)
    primary = less_haze(overview.transmission, haze)
    y = integrals_of(primary[rows])
    squares, by_haze = y.clip(0) ** 2, (1 + 2 * at.hardening * y) * np.exp(y)
    hazes = [overview.pattern(primary, width)[rows] * by_haze for width in _WIDTHS]
    corrected, slopes = y + at.hardening * squares, np.array([np.ones_like(y), squares, *hazes])
    thick = corrected >= np.quantile(corrected, 0.99)
    reach = slopes[:, thick].mean(1) / corrected[thick].mean()
    # An image that is merely fainter is no flatter, so each change keeps the object's mass.
    changes = np.array([haze[rows] * by_haze + at.hardening * squares, *slopes])
    changes -= changes.sum((1, 2, 3), keepdims=True) / corrected.sum() * corrected
    return np.float32([corrected, corrected - changes[0], *changes[1:]]), reach[1:]


def _cells(images: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each cell is from the mean of its region, in all images but the first, which gives
    the regions; and which cells are in matter. The unit is the main material's attenuation."""
    smooth = ndimage.gaussian_filter(images[0], (0, 1, 1))
    scale = intensity_scale(smooth * inside) or 1.0
    steps = np.hypot(*np.gradient(smooth, axis=(1, 2)))
    edges = steps > max(_EDGE * scale, _SIGMAS * np.median(steps[:, inside]))
    cross = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])
    labels = ndimage.label(inside & ~ndimage.binary_dilation(edges, cross, _CLEAR), cross)[0]
    band = np.arange(len(inside)) * _CELLS // len(inside)
    flat = labels > 0
    keys = (labels * _CELLS**2 + band[:, None] * _CELLS + band)[flat]
    keys, cell, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    region = keys // _CELLS**2
    sums = np.array([np.bincount(cell, image[flat]) for image in images]) / scale
    means = np.array([np.bincount(region, part)[region] for part in sums])
    means /= np.bincount(region, sizes)[region]
    # Small cells are noisier, and a region of one cell says nothing.
    telling = np.bincount(region)[region] > 1
    cells = (sums / sizes - means) * np.sqrt(sizes / sizes.max(initial=1))
    return cells[1:, telling].T, means[0, telling] > _CUT_OFF


def _choose(
    cells: np.ndarray, matter: np.ndarray, reach: np.ndarray, blame_scatter: bool
) -> Cupping | None:
    """Fit both faults, and then keep only what is plain. `reach` is as `_linearised` gives it."""
    if len(cells) < _FEWEST:
        return None

    def fit(*unknowns: int) -> _Estimate:
        """0 is the hardening, and the rest are widths. The level is always fitted."""
        values, doubts, cost = _regression(cells[:, [0, 1, *np.add(unknowns, 2)]], matter)
        return _Estimate(values[1:], doubts[1:], cost)

    def plain(estimate: _Estimate, *unknowns: int) -> np.ndarray:
        return estimate.values > _SIGMAS * estimate.doubts + _LEAST / reach[list(unknowns)]

    joint = {k: fit(0, k) for k in range(1, len(reach))}
    best = min(joint, key=lambda k: (joint[k].values[1] < 0, joint[k].cost))
    hardened, scattered = plain(joint[best], 0, best)
    if hardened and scattered:
        return Cupping(joint[best].values[1], _WIDTHS[best - 1], joint[best].values[0])
    alone = {k: fit(k) for k in range(len(reach))}
    best = min(joint, key=lambda k: alone[k].cost)
    explaining = [k for k in ((best, 0) if blame_scatter else (0, best)) if plain(alone[k], k)]
    if hardened or scattered:
        explaining = [k for k in explaining if bool(k) == scattered]
    if not explaining:
        # Both only ever lower what thick parts read, so the opposite means something else is amiss.
        value, doubt = alone[0].values[0] * reach[0], alone[0].doubts[0] * reach[0]
        return Cupping() if doubt < _DOUBT and value > -_SIGMAS * doubt - _DOUBT else None
    k, ambiguous = explaining[0], len(explaining) > 1
    if k:
        return Cupping(alone[k].values[0], _WIDTHS[k - 1], ambiguous=ambiguous)
    return Cupping(hardening=alone[0].values[0], ambiguous=ambiguous)


def _regression(cells: np.ndarray, matter: np.ndarray) -> _Estimate:
    """The amounts of the other columns that cancel the first, by a Cauchy likelihood.

    Air and matter each have their own spread, so an uneven material counts for little.
    """
    target, terms, trust = cells[:, 0], cells[:, 1:], np.ones(len(cells))
    for _ in range(_REWEIGHTS):
        inverse = np.linalg.pinv(terms.T @ (trust[:, None] * terms))
        values = -inverse @ (terms.T @ (trust * target))
        misses = target + terms @ values
        spread = np.where(matter, deviation(misses[matter]), deviation(misses[~matter]))
        spread = np.hypot(spread, _FLATTEST)
        tails = 1 + (misses / spread / _TAIL) ** 2
        trust = 1 / (spread**2 * tails)
    cost = np.sum(np.log(spread) + _TAIL**2 / 2 * np.log(tails))
    return _Estimate(values, _RELATED * np.sqrt(np.diag(inverse)), float(cost))
