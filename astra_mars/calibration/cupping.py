"""One fit for scatter and beam hardening: the amounts that make a rough image flat between edges.

Both make thick paths read too little, which cups the image. FBP is linear, so each unknown has an
image of its own, and least squares finds the mixture that is flattest in every region. That assumes
that a region has one density, and is what serves a round object. Any other also shows its fault in
the sums of its parallel projections, which should be equal. The rays that miss the object tell the
two faults apart: scatter brightens them, and hardening does not.

Each unknown has a price, so the fewest that explain the readings are taken.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.angles import by_angle, coverage
from ..core.geometry import Geometry
from ..corrections.scatter import Overview, Shape, integrals_of, less_haze
from ..readings.air import SIGMAS, deviation
from ..readings.rough import HALF_TURN, RoughImager, has_rough_image
from ..readings.scale import intensity_scale

# Of the haze; the one that fits best is taken.
_SHAPES = [
    *itertools.starmap(Shape, itertools.product((1 / 16, 1 / 8, 1 / 4), (1, 0.5))),
    Shape(np.inf),
]
_LEVEL, _HARDENING, _HAZES = 1, 2, range(3, 3 + len(_SHAPES))  # columns; 0 is what they cancel
_ROUNDS, _REWEIGHTS = 3, 6  # of linearising, and of weighing the cells anew

_CELLS = 12  # across the image; their means hold the cupping, but little noise or fine detail
_SECTORS = 6  # of the views, for the cells of the rays in air
_DIRECTIONS = 24  # of the parallel projections, for the cells of their sums
_FEWEST = 24  # cells
_CLEAR = 2  # pixels or bins beside an edge, which its blur reaches
# Shares of the main material's attenuation:
_EDGE = 0.03  # the step in one pixel that ends a region
_MATTER = 0.1  # a region with less is air

_TAIL = 2.5  # standard deviations; a cell that is farther off holds some faint structure
_FLATTEST = 5e-4  # no cell is trusted beyond this
_RELATED = 2.0  # times the formal standard error, as neighbouring cells and rows err alike
_PRICE = SIGMAS**2 / 2  # of an unknown, as a log-likelihood
_BOTH = 4 * _PRICE  # more for both faults, as some hardening would make up for a haze's rough shape
_FAINTEST = 0.005  # of the beam; a fainter haze leaves no mark in the air to confirm it
# Shares of the thickest line integral:
_SHADOW = 0.05  # a ray that reads more has met the object
_LEAST, _MOST = 0.015, 1.5  # a smaller correction is not worth making, and a larger is no cupping
_DOUBT = 0.05  # a correction must be surer than this


class Cupping(NamedTuple):
    """What the readings show. An amount is 0 unless they plainly need it.

    Attributes:
        scatter: the haze's share of the beam.
        hardening: c, in `y + c y^2`.
        ambiguous: the other fault would explain the readings as well.
    """

    scatter: float = 0.0
    shape: Shape = Shape()
    hardening: float = 0.0
    ambiguous: bool = False


class _Fit(NamedTuple):
    """By their columns, the amounts of some unknowns and the standard errors of those."""

    amounts: dict[int, float]
    doubts: dict[int, float]
    cost: float

    @property
    def faults(self) -> tuple[bool, bool]:
        """Whether it has scatter, and hardening."""
        return any(column in self.amounts for column in _HAZES), _HARDENING in self.amounts


def fit_cupping(
    overview: Overview, rows: Sequence[int], geometry: Geometry, blame_scatter: bool, has_flat: bool
) -> Cupping | None:
    """None if the readings cannot tell.

    Args:
        rows: those of the overview whose rays are level.
        blame_scatter: which fault to take, where either would do.
        has_flat: whether the beam's level was measured without the object.
    """
    if not (rows and has_rough_image(geometry)):
        return None
    imager, found = RoughImager(geometry), Cupping()
    overview = overview.of_views(imager.views)
    # An object that leaves the field is cupped too. Over a full turn, one end may be in matter.
    clear = _clear_ends(integrals_of(overview.transmission[rows]))
    full = coverage(geometry.angles) > 2 * HALF_TURN
    if not (clear[imager.reaches.argmax()] if full else clear.all()):
        return None
    for _ in range(_ROUNDS):
        corrected, columns, gains = _linearised(overview, rows, found)
        # An image that is merely fainter is no flatter, so each column keeps the contrast as it is.
        sinograms = np.array([corrected, *(columns - gains[:, None, None, None] * corrected)])
        images = np.array([[imager(sinogram) for sinogram in part] for part in sinograms])
        groups = [*_in_regions(images, imager.inside), _in_air(corrected, columns)]
        if not len(groups[-1]):
            return None
        if clear.all():
            groups.append(_in_sums(sinograms.mean(1), imager.geometry))
        thick = corrected >= np.quantile(corrected, 0.99)
        reach = columns[:, thick].mean(1) / corrected[thick].mean()
        last, chosen = found, _choose(groups, reach, blame_scatter, has_flat)
        if chosen is None or (found := chosen) == last:
            return chosen
    return found


def _clear_ends(integrals: np.ndarray) -> np.ndarray:
    """For both ends of the detector, whether the object stays clear of it."""
    outermost = ndimage.median_filter(integrals[..., [0, -1]], (1, _CELLS, 1))
    return outermost.max((0, 1)) < 2 * _SHADOW * np.quantile(integrals, 0.99)


def _linearised(
    overview: Overview, rows: Sequence[int], at: Cupping
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The line integrals as they are corrected so far; the columns; and the share by which each
    column adds to the contrast of fine detail and noise."""
    haze = overview.haze(at.scatter, at.shape)
    primary = less_haze(overview.transmission, haze)
    y = integrals_of(primary[rows])
    path, slope = y.clip(0), 1 + 2 * at.hardening * y.clip(0)
    corrected, by_haze = y + at.hardening * path**2, slope * np.exp(y)
    hazes = [overview.pattern(primary, shape)[rows] * by_haze for shape in _SHAPES]
    # The first column has every unknown at 0, and so has the level that the flat field gives.
    made = haze[rows] * by_haze + at.hardening * path**2
    columns = np.array([corrected - made + overview.levels.mean() * slope, slope, path**2, *hazes])
    steeper = np.array([-haze[rows] * by_haze - (slope - 1), 0 * y, 2 * path, *hazes]) / slope
    return corrected, columns, np.average(steeper.reshape(len(columns), -1), 1, np.exp(y).ravel())


def _in_regions(images: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For matter and for air, (cells, columns): how far each cell is from the mean of its region.

    The first image gives the regions and the unit, and the rest are the columns'.
    """
    smooth = ndimage.gaussian_filter(images[0], (0, 1, 1))
    scale = intensity_scale(smooth * inside) or 1.0
    steps = np.hypot(*np.gradient(smooth, axis=(1, 2)))
    edges = steps > max(_EDGE * scale, SIGMAS * np.median(steps[:, inside]))
    cross = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])
    labels = ndimage.label(inside & ~ndimage.binary_dilation(edges, cross, _CLEAR), cross)[0]
    band = _bands(len(inside), _CELLS)
    keys = labels * _CELLS**2 + band[:, None] * _CELLS + band
    keys, means, sizes = _means(images / scale, keys, labels > 0)
    region = keys // _CELLS**2
    usual = np.array([np.bincount(region, sizes * part)[region] for part in means])
    usual /= np.bincount(region, sizes)[region]
    cells = ((means - usual) * np.sqrt(sizes / sizes.max(initial=1)))[1:].T
    several, matter = np.bincount(region)[region] > 1, usual[0] > _MATTER
    return cells[several & matter], cells[several & ~matter]


def _in_air(corrected: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(cells, columns): the means of the rays that miss the object, which should read 0."""
    met = ndimage.uniform_filter(corrected, (1, 5, 3)) > _SHADOW * np.quantile(corrected, 0.99)
    air = ~ndimage.maximum_filter1d(met, 2 * _CLEAR + 1)
    keys = _bands(air.shape[1], _SECTORS)[:, None] * 2 * _CELLS + _bands(air.shape[2], 2 * _CELLS)
    _, means, sizes = _means(columns, np.broadcast_to(keys, air.shape), air)
    return (means * np.sqrt(sizes / sizes.max(initial=1))).T


def _in_sums(sinograms: np.ndarray, geometry: Geometry) -> np.ndarray:
    """(cells, columns): how far the sums of parallel projections are from their mean.

    The first sinogram gives the unit. A fan's rays are sorted into parallel ones.
    """
    angles = by_angle(geometry.angles)[1]
    normal, distance = (part[0] for part in geometry.ray_lines(np.arange(geometry.channels)))
    # Each channel's ray is turned from the view's direction by an angle of its own.
    turns = np.angle((normal @ [1, 1j] * np.exp(-1j * geometry.angles[0])) ** 2) / 2
    directions = angles[(angles >= turns.max()) & (angles <= angles[-1] + turns.min())]
    sums = np.zeros((len(sinograms), len(directions)))
    for turn, width, rays in zip(turns, np.abs(np.gradient(distance)), sinograms.T, strict=True):
        sums += [width * np.interp(directions, angles + turn, ray) for ray in rays.T]
    keys = _bands(len(directions), _DIRECTIONS)
    means = _means(sums / sums[0].mean(), keys, np.ones(len(keys), bool))[1][1:].T
    return means - means.mean(0)


def _bands(count: int, bands: int) -> np.ndarray:
    return np.arange(count) * bands // count


def _means(arrays: np.ndarray, keys: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """The keys that are in the mask, each array's mean for each, and how many values that is of."""
    keys, cell, sizes = np.unique(keys[mask], return_inverse=True, return_counts=True)
    return keys, np.array([np.bincount(cell, array[mask]) for array in arrays]) / sizes, sizes


def _choose(
    groups: Sequence[np.ndarray], reach: np.ndarray, blame_scatter: bool, has_flat: bool
) -> Cupping | None:
    """`reach` is the share of the thickest line integral that each column makes."""
    if sum(map(len, groups)) < _FEWEST:
        return None
    choices = itertools.product([0, _LEVEL][not has_flat :], [0, _HARDENING], [0, *_HAZES])
    fits = [_regression(groups, [column for column in choice if column]) for choice in choices]

    def changes(fit: _Fit) -> list[float]:
        return [amount * reach[k] for k, amount in fit.amounts.items() if k != _LEVEL]

    def is_possible(fit: _Fit) -> bool:
        seen = all(fit.amounts.get(column, np.inf) > _FAINTEST for column in _HAZES)
        return seen and all(_LEAST < change < _MOST for change in changes(fit))

    possible = [f._replace(cost=f.cost + _BOTH * all(f.faults)) for f in fits if is_possible(f)]
    best = min(possible, key=lambda fit: fit.cost)
    rivals = {fit.faults: fit for fit in sorted(possible, key=lambda fit: -fit.cost)}
    close = [faults for faults, fit in rivals.items() if fit.cost < best.cost + _PRICE / 2]
    # An even haze that the flat field does not show acts just as the hardest part of the beam does.
    if {_LEVEL, _HAZES[-1]} <= set(best.amounts):
        close = list(rivals)
    if ambiguous := any(best.faults) and {(True, False), (False, True)} <= set(close):
        best = rivals[blame_scatter, not blame_scatter]
    # With neither fault, ask how much cupping there could be. Much of the opposite is another flaw.
    tried = best if any(best.faults) else _regression(groups, [_LEVEL, _HARDENING])
    doubt = max(d * reach[k] for k, d in tried.doubts.items() if k != _LEVEL)
    if doubt > _DOUBT or (tried is not best and abs(*changes(tried)) > _DOUBT + SIGMAS * doubt):
        return None
    found = Cupping(hardening=best.amounts.get(_HARDENING, 0.0), ambiguous=ambiguous)
    for column, shape in zip(_HAZES, _SHAPES, strict=True):
        if column in best.amounts:
            found = found._replace(scatter=best.amounts[column], shape=shape)
    return found


def _regression(groups: Sequence[np.ndarray], unknowns: list[int]) -> _Fit:
    """The amounts of these columns that cancel the first, by a Cauchy likelihood.

    Each group of cells has a spread of its own, so an uneven material counts for little.
    """
    cells, sizes = np.concatenate(groups), list(map(len, groups))
    target, terms, trust = cells[:, 0], cells[:, unknowns], np.ones(len(cells))
    for _ in range(_REWEIGHTS):
        inverse = np.linalg.pinv(terms.T @ (trust[:, None] * terms))
        amounts = -inverse @ (terms.T @ (trust * target))
        misses = target + terms @ amounts
        spreads = [deviation(part) for part in np.split(misses, np.cumsum(sizes)[:-1])]
        spread = np.repeat(np.hypot(spreads, _FLATTEST), sizes)
        tails = 1 + (misses / spread / _TAIL) ** 2
        trust = 1 / (spread**2 * tails)
    cost = np.sum(np.log(spread) + _TAIL**2 / 2 * np.log(tails)) / _RELATED**2
    doubts = _RELATED * np.sqrt(np.diag(inverse))
    found, errors = (dict(zip(unknowns, part.tolist(), strict=True)) for part in (amounts, doubts))
    return _Fit(found, errors, float(cost) + _PRICE * len(unknowns))
