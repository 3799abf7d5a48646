"""How noisy a scan is.

The variance of a line integral y is modelled as

    noise^2 exp(growth y) / relative + (electronic_sigma / expected count)^2

where `relative` is the scan's own weights times its incident level, each over its median. Photon
counts have a growth of 1, and noise^2 is then the detector's gain over the incident reading.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import ndimage

from ..core.scan import Scan
from .air import LOG, MAD, deviation, some_views
from .sweep import Sweep

NEAR_VIEWS = 2  # the most on either side that a local mean takes

_BINS, _FULL = 12, 200  # of the line integral, and the readings that give a good median in one
_SAMPLE = 200_000  # rays a slice
_QUIET = 0.3  # the object's own detail only ever adds to the noise, so this quantile is trusted
_BEND = np.array([1, -2, 1]) / 6**0.5  # a second difference that keeps the size of white noise
_TINY = 1e-30
_NEAR, _ACROSS, _ALONG = np.radians(1.1), 5, 9  # a local mean's arc and channels; or channels alone
_OUTERMOST = 0.01  # of the line integrals at either end, which do not stretch the bins

_FEWEST, _FOR_RATIO = 16, 1250  # views and channels, and readings for one ratio of coarse to fine
_STEPS, _COARSE = 64, (4, 12)  # coarse detail is this part of the detector, within these channels
_ROUNDING = 1e-4  # of the line integrals; finer differences are no noise
_TURNING = 1.2  # times its change over one view; what changes more over two is the object
_STEADY = 0.05  # cells; a known jitter of more would show as coarse noise
_ALIASING = 0.015  # of the line integrals; a simulation with coarse pixels shakes by half of this
_UNEVEN = 0.9  # between the quartiles of a view's log power: 0.2 to 0.6 for noise, over 1 for jumps
_LEAST_BLUR, _MOST_BLUR, _DOUBT = 1.12, 10.0, 0.6  # the last is added to the first for a lone ratio

_QUICK, _GROUP = 8192, 32  # readings that a `Noise` is taken from, and the fewest for one level
_TRIMMED, _SHRINKS = 0.9, 0.623  # the smallest 90 % of a normal's squares have 0.623 of its mean
_PHYSICAL, _STRAY = 12, 0.02  # at most this share of true line integrals are beyond this
_ZIGZAG = 0.2  # of neighbouring steps, which differ in sign; 2/3 do in pure noise
_NOISIEST = 0.45  # the second difference of line integrals from about 30 photons


@dataclass(frozen=True)
class Noise:
    """The standard deviation of a reading as a function of its level."""

    levels: np.ndarray
    sigmas: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.levels, self.sigmas)

    @property
    def least(self) -> float:
        return float(self.sigmas.min())


def noise_by_level(counts: np.ndarray) -> Noise:
    """A quick estimate that faults hardly move, at any gain. Unusable counts are NaN."""
    step = max(1, min(counts.size // _QUICK, len(counts) // _BINS))
    before, here, after = counts[:-2:step], counts[1:-1:step], counts[2::step]
    level = middle(before, here, after)[:, 1:-1].ravel()
    bends = np.stack([(before - 2 * here + after)[:, 1:-1].ravel(), np.diff(here, 2).ravel()])
    known = np.flatnonzero(np.isfinite(bends).all(0))
    if not (count := min(_BINS, len(known) // _GROUP)):
        return Noise(np.zeros(1), np.full(1, np.inf))
    groups = known[np.argsort(level[known])][len(known) % count :].reshape(count, -1)
    sizes = np.sort(np.abs(bends[:, groups]))[..., : int(_TRIMMED * groups.shape[1])]
    along, across = np.sqrt(np.square(sizes, dtype=np.float64).mean(2) / (6 * _SHRINKS))
    # Blur hides noise across channels, and the object adds to it between sparse views.
    return Noise(level[groups[:, groups.shape[1] // 2]], np.minimum(along, 2 * across))


def middle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The median of three."""
    return np.fmax(np.fmin(a, b), np.fmin(np.fmax(a, b), c))


def looks_measured(sinogram: np.ndarray) -> bool:
    """Whether line integrals are noisy logarithms of counts, and so can be judged as counts."""
    sample = some_views(sinogram)
    steps = np.diff(sample)
    zigzag = np.mean(steps[:, 1:] * steps[:, :-1] < 0)
    physical = np.median(np.mean(sample > _PHYSICAL, axis=1)) < _STRAY
    return bool(physical and zigzag > _ZIGZAG and 0 < deviation(np.diff(steps)) < _NOISIEST)


def estimate_noise(scans: Sequence[Scan], growth: float | None = None) -> tuple[float, float]:
    """(noise, growth), from fine differences of the readings of one or more slices."""
    if growth is None and scans[0].incident is not None:
        growth = 1.0
    level, variance = _by_level(np.hstack([_differences(scan) for scan in scans]))
    if not variance.size:
        return 0.0, growth or 0.0
    if growth is None:
        steepest = _PHYSICAL / max(np.abs(level).max(), _TINY)
        growth = float(np.clip(_median_slope(level, np.log(variance)), 0, steepest))
    return float(np.exp(np.quantile(np.log(variance) - growth * level, _QUIET) / 2)), growth


def coarse_noise(scans: Sequence[Scan]) -> tuple[float, bool]:
    """How much more noise there is in coarse detail than fine differences show, and whether that
    is because the object jumps about. The first is 1 if the noise is white.

    A scintillator spreads each photon over its neighbours. That hides noise from the differences,
    but not from the image, which is mostly coarser.
    """
    sweep = Sweep.of(scans[0].geometry)
    if min(scans[0].geometry.shape) < _FEWEST or sweep.jitter > _STEADY:
        return 1.0, False
    rows = [_fine_and_coarse(scan, sweep.order) for scan in scans]
    jumps = bool(np.mean([_jumps(*row[:3]) for row in rows]) >= 1 / 2)
    ratios = []
    for row in rows:
        row = row[:, np.isfinite(row).all(0)]
        if not (count := min(row.shape[1] // _FOR_RATIO, _BINS)):
            continue
        for part in np.array_split(np.argsort(row[0]), count):
            small, coarse, slower = np.median(np.abs(row[1:, part]), 1)
            # The object is coarse too; but it changes more over two views than over one.
            if _ROUNDING * np.ptp(row[0]) < small and slower < _TURNING * coarse:
                ratios.append(coarse / small)
    gain = float(np.quantile(ratios, _QUIET, method="lower")) if ratios else 1
    plain = gain > _LEAST_BLUR + _DOUBT / max(len(ratios), 1) ** 2
    return (min(gain, _MOST_BLUR), jumps) if plain else (1.0, False)


def _fine_and_coarse(scan: Scan, order: np.ndarray) -> np.ndarray:
    """For some views: the line integral nearby, then the fine and the coarse detail of what a view
    does not share with its neighbours, then the coarse detail against views twice as far."""
    lit = scan.usable() if scan.counts is None else scan.usable() & (scan.counts > 0)
    views = np.where(lit, scan.line_integrals(), np.nan)[order]
    at = np.arange(2, len(views) - 2, max(1, views.size // _SAMPLE * 4))
    near, far = (views[at - k] - 2 * views[at] + views[at + k] for k in (1, 2))
    width = int(np.clip(views.shape[1] // _STEPS, *_COARSE))
    step = np.repeat([1, -1], width) / np.sqrt(2 * width)
    sums = (ndimage.correlate1d(bends, step, mode="wrap") for bends in (near, far))
    level = ndimage.uniform_filter1d(np.nan_to_num(views[at - 2] + views[at + 2]), _ALONG)
    return np.stack([level, ndimage.correlate1d(near, _BEND), *sums])


def _jumps(level: np.ndarray, fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether the coarse power is large, and uneven over the views. Noise gives each view about the
    same, but a jump moves a whole view by one number, which may be large or small."""
    power = np.nansum(np.square([fine, coarse]), axis=2)[:, np.isfinite(coarse).any(1)] + _TINY
    if not power.size or np.nanmean(coarse**2) < (_ALIASING * np.ptp(level)) ** 2:
        return False
    return bool(np.ptp(np.quantile(np.log(power[1] / power[0]), [1 / 4, 3 / 4])) > _UNEVEN)


def relative_trust(scan: Scan) -> np.ndarray:
    """`relative`, which broadcasts to the readings."""
    relative = np.ones((), np.float32)
    for values in (scan.incident, scan.weights):
        if values is not None and values.size > 1:
            given = np.isfinite(values) & (values > 0)
            usual = (
                np.median(values[given][:: max(1, given.sum() // _SAMPLE)]) if given.any() else 1
            )
            relative = relative * np.where(given, values / usual, 1)
    return relative


def electronic_variance(scan: Scan) -> np.ndarray:
    """What the electronics add to the variance of the share of the beam that passes."""
    if scan.incident is None or not scan.electronic_sigma:
        return np.zeros((), np.float32)
    return (scan.electronic_sigma / np.where(scan.incident > 0, scan.incident, np.inf)) ** 2


def local_mean(values: np.ndarray, usable: np.ndarray, step: float) -> np.ndarray:
    """The mean of the usable readings nearby, over as many views as lie within about a degree.

    The views are in order, `step` apart.
    """
    down = int(min(NEAR_VIEWS, _NEAR / step))
    across = (_ACROSS if down else _ALONG) // 2

    def total(array: np.ndarray) -> np.ndarray:
        # Not running sums, which leave a bright ray's rounding error in the dark ones after it.
        array = np.pad(array, ((down, down), (across, across)), "symmetric")
        array = reduce(add, (array[k : k + len(values)] for k in range(2 * down + 1)))
        return reduce(add, (array[:, k : k + values.shape[1]] for k in range(2 * across + 1)))

    if usable.all():
        return total(values) / ((2 * down + 1) * (2 * across + 1))
    return total(values * usable) / np.maximum(total(usable.view(np.uint8)), 1)


def _differences(scan: Scan) -> np.ndarray:
    """Rows for a sample of rays: the line integral nearby, the noise's size, and the electronic
    part of its variance. The last two are scaled to a `relative` of 1."""
    usable, order = scan.usable(), (sweep := Sweep.of(scan.geometry)).order
    integrals = scan.line_integrals()
    relative = np.broadcast_to(relative_trust(scan), usable.shape).astype(np.float64)
    level = local_mean(integrals[order], usable[order], sweep.step)[np.argsort(order)]
    # Second differences both ways cancel smooth structure, and whatever runs along either axis.
    fine = np.where(usable, integrals, np.nan)[order]
    for axis in (0, 1):
        if fine.shape[axis] >= len(_BEND):
            fine = ndimage.correlate1d(fine, _BEND, axis, mode="constant", cval=np.nan)
    electronic = (
        electronic_variance(scan) * np.exp(2 * level.clip(max=2 * LOG), dtype=np.float64) * relative
    )
    rows = np.stack([level[order], np.abs(fine) * np.sqrt(relative[order]), electronic[order]])
    rows = rows[:, np.isfinite(fine)]
    return rows[:, :: max(1, rows.shape[1] // _SAMPLE)]


def _by_level(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line integral and its variance, in bins that share out air and object alike."""
    level = differences[0]
    if level.size < 4 * _BINS:
        return np.empty(0), np.empty(0)
    low, high = np.quantile(level, [_OUTERMOST, 1 - _OUTERMOST])
    index = np.digitize(level, np.linspace(low, high, _BINS + 1)[1:-1])
    full = np.flatnonzero(np.bincount(index) >= min(_FULL, level.size / _BINS / 2))
    level, size, electronic = np.transpose([np.median(differences[:, index == k], 1) for k in full])
    variance = (size / MAD) ** 2
    # Air may be clipped to zero, and the darkest rays to a floor; neither tells the noise.
    telling = variance > 2 * electronic
    if not telling.any():
        return level[variance > 0][:1], variance[variance > 0][:1] / 2
    return level[telling], (variance - electronic)[telling]


def _median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Theil and Sen's estimate."""
    i, j = np.triu_indices(len(x), 1)
    return float(np.median((y[j] - y[i]) / (x[j] - x[i]))) if len(x) > 1 else 0.0
