"""A rotation axis that is not upright on the detector: a cone beam's roll, or a stack's tilt."""

import math

import numpy as np
from scipy import ndimage

from ..core.angles import axis_channel
from ..core.geometry import Geometry
from .centre_of_rotation import search
from .opposite_rays import OppositeRays, lowest
from .sample import Sample, Sinogram

_LEAST = 0.5  # channels from the first row to the last; less is not seen in the image
_FEWEST = 24  # rows, channels and views of a cone beam
_FIRST_STEP = np.radians(3)  # it is halved at each search, so about 12 degrees are in reach
_UNEVEN = 2.0  # bins; what is smoother than this may be an uneven beam, which is lopsided too
_PLAIN = 0.15  # the least share of the squared differences that a roll must take off
_CHANCE = 15  # over the root of the number of bins: the share that noise may take off
_ROWS = 11  # of a stack, in which the axis is found once it seems to drift
_SIGMAS = 5.0  # standard errors of a plain tilt
_SCATTER = 0.02  # channels; the rows' axes are not known better than this, however well they agree


def find_roll(sample: Sample, geometry: Geometry) -> Geometry | None:
    """The geometry with the roll that a full turn shows, if that is plainly not its own.

    Over a turn, opposite rays read the same on average, even off the source's plane. But the mean
    projection also shows what stands still, such as a collimator. The spread of the projections
    does not, so it must agree.
    """
    g, aspect = geometry, geometry.row_pitch / geometry.pitch
    if min(g.rows, g.channels, g.views) < _FEWEST or (coarse := sample.projections) is None:
        return None
    found = np.median([sinogram.row for sinogram in sample.sinograms])
    pivot = axis_channel(g) + math.tan(g.roll) * aspect * (found - (g.rows - 1) / 2)

    def axis(roll: float, rows: int) -> float:
        """In the middle of so many rows. It stays where it is in the row in which it was found."""
        return pivot + math.tan(roll) * aspect * ((rows - 1) / 2 - found)

    def plain_roll(image: np.ndarray) -> float | None:
        image = ndimage.median_filter(image, 3)  # against dead lines
        image = image - ndimage.gaussian_filter(image, _UNEVEN, mode="nearest")
        all_round = g.replace(angles=np.pi / 2 * np.arange(4)).plane()
        views = np.repeat(image[:, None], all_round.views, 1)
        rays = OppositeRays(views, all_round, (coarse.tall * aspect, coarse.wide))

        def differences(roll: float) -> np.ndarray:
            return rays.differences(axis(roll, len(image) * coarse.tall), roll)

        roll, step = g.roll, _FIRST_STEP
        while step > 0.5 / max(image.shape):  # down to a fraction of a bin at the edges
            roll, step = lowest(differences, roll, step), step / 2
        squares = np.square([differences(g.roll), differences(roll)])
        before, after = squares[:, (paired := np.isfinite(squares).all(0))].sum(1)
        share = max(_PLAIN, _CHANCE / math.sqrt(1 + paired.mean() * image.size / 2))
        seen = abs(roll - g.roll) * g.rows * aspect > _LEAST
        return roll if seen and after < (1 - share) * before else None

    if (roll := plain_roll(coarse.logs.mean(1))) is None:
        return None
    second = plain_roll(coarse.even.std(1))
    if second is None or abs(second - roll) > abs(roll - g.roll) / 2:
        return None
    offset = ((g.channels - 1) / 2 - axis(roll, g.rows)) * math.cos(roll)
    return g.replace(roll=round(roll, 6), offset=round(offset, 3))


def find_tilt(sample: Sample, geometry: Geometry) -> tuple[float, float] | None:
    """A stack's axis in row 0 and its change from row to row; None if it stays in place."""

    def axes(rows: list[int]) -> dict[int, float]:
        sinograms = (Sinogram(sample.screened(j), j) for j in rows if sample.shows_object(j))
        return {int(s.row): axis for s in sinograms if (axis := search(s, geometry)) is not None}

    if sample.rows < 4 or np.ptp([*axes(sample.solid).values()] or 0) < _LEAST / 4:
        return None
    known = axes(np.unique(np.linspace(0, sample.rows - 1, _ROWS).round().astype(int)).tolist())
    if len(known) < 4:
        return None
    rows, found = np.array(list(known)), np.array(list(known.values()))
    i, j = np.triu_indices(len(rows), 1)
    slope = np.median((found[j] - found[i]) / (rows[j] - rows[i]))  # a row may be far out
    start = np.median(found - slope * rows)
    misses = np.sort(np.abs(found - start - slope * rows))
    scatter = max(1.5 * np.sqrt(np.mean(misses[: -1 if len(rows) > 5 else None] ** 2)), _SCATTER)
    plain = abs(slope) * np.std(rows) * np.sqrt(len(rows) - 2) > _SIGMAS * scatter
    return (float(start), float(slope)) if plain and abs(slope) * np.ptp(rows) > _LEAST else None
