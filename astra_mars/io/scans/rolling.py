"""The roll of a cone beam's panel, held against a coarse sample of its projections."""

import contextlib
import math
import warnings

import numpy as np

from ...calibration.roll import find_roll
from ...core.cone import in_cells, on_panel
from ...core.geometry import Geometry
from ...errors import InputError, MarsWarning
from ..arrays import Lazy
from .slices import Slices

_VIEWS = 96
_BINS = 256  # along a side of the panel, at most
_FEWEST = 24  # rows, channels and views
_TURN = 2 * np.pi


def with_roll(geometry: Geometry, slices: Slices, counts: bool, factor: int) -> Geometry:
    """With the roll that the readings show. `slices` are as recorded, not binned by `factor`."""
    g, shape = geometry, np.array(slices.shape[::2])
    views = _spread(g.angles)
    if views is None or shape.min() < _FEWEST or not slices.has_frames:
        return g
    bins, roll = -(-shape // _BINS), None
    with contextlib.suppress(InputError):  # a damaged file is reported when its rows are read
        roll = find_roll(_coarse(slices.arrays["readings"], views, bins), counts, g, bins / factor)
    if roll is None:
        return g
    roll = round(roll, 6)
    warnings.warn(
        f"the readings show that the panel is rolled by {math.degrees(roll):.3g} degrees, not "
        f"{math.degrees(g.roll):.3g}, and are followed; --roll overrules them",
        MarsWarning,
        stacklevel=2,
    )
    # The axis was settled in the source's plane, so it stays at its channel there.
    turned = g.replace(roll=roll)
    across = float(on_panel(turned, *in_cells(g, 0, 0))[0])
    return turned.replace(offset=round(g.offset - across / g.pitch, 3))


def _spread(angles: np.ndarray) -> np.ndarray | None:
    """Some views, evenly round the turn; None if that is not full."""
    order = np.argsort(turned := angles % _TURN)
    gaps = np.diff(turned[order], append=turned.min() + _TURN)
    if len(angles) < _FEWEST or gaps.max() > 2.5 * _TURN / len(angles):
        return None
    count = len(angles) if len(angles) < 2 * _VIEWS else _VIEWS
    wanted = turned.min() + np.arange(count) * _TURN / count
    nearest = np.interp(wanted, turned[order], np.arange(len(order))).round().astype(int)
    return order[nearest]


def _coarse(readings: Lazy, views: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """These views, in bins of so many rows and channels."""
    (rows, channels), (tall, wide) = readings.shape[::2] // bins, bins

    def binned(view: int) -> np.ndarray:
        frame = readings.part(view, view + 1, axis=1)[: rows * tall, 0, : channels * wide]
        bands = frame.reshape(rows, tall, -1).mean(1, np.float32)
        return bands.reshape(rows, channels, wide).mean(2)

    with np.errstate(all="ignore"):
        return np.array([binned(view) for view in views])
