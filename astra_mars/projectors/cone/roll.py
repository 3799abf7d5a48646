"""A rolled panel, as an upright one that is resampled."""

import math

import numpy as np
import scipy.sparse

from ...core import cone
from ...core.geometry import Geometry


def upright(geometry: Geometry) -> Geometry:
    """The same scanner with a panel that has no roll, and covers the real one."""
    g = geometry
    if not g.roll:
        return g
    across, up = cone.cell_centres(g)
    # Whole cells are added at both ends, so that the two panels' cells agree in the middle.
    rows, channels = (
        count + 2 * math.ceil((np.ptp(places) / pitch + 1 - count) / 2 - 1e-6)
        for places, pitch, count in ((up, g.row_pitch, g.rows), (across, g.pitch, g.channels))
    )
    return g.replace(roll=0.0, rows=max(rows, g.rows), channels=max(channels, g.channels))


class Resampler:
    """Readings on one panel, (rows, views, channels), at the cells of another.

    It interpolates by Catmull-Rom splines, and continues the outermost readings outwards.
    """

    def __init__(self, source: Geometry, target: Geometry) -> None:
        self._shapes = [(g.rows, g.channels) for g in (source, target)]
        row, channel = cone.in_cells(source, *cone.cell_centres(target))
        (rows, up), (channels, across) = _taps(row, source.rows), _taps(channel, source.channels)
        shares = (up[:, :, None] * across[:, None]).ravel()
        cells = (rows[:, :, None] * source.channels + channels[:, None]).ravel()
        starts = np.arange(0, len(cells) + 1, 16)
        shape = row.size, source.rows * source.channels
        self._matrix = scipy.sparse.csr_array((shares, cells, starts), shape)

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        return _apply(self._matrix, readings, self._shapes[1])

    def adjoint(self, readings: np.ndarray) -> np.ndarray:
        return _apply(self._matrix.T, readings, self._shapes[0])


def _apply(matrix: scipy.sparse.sparray, readings: np.ndarray, to: tuple[int, int]) -> np.ndarray:
    cells = readings.transpose(0, 2, 1).reshape(-1, readings.shape[1])
    return (matrix @ cells).reshape(*to, -1).transpose(0, 2, 1)


def _taps(at: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The four cells round each place, and their shares."""
    below = np.floor(at.ravel())
    t = (at.ravel() - below).astype(np.float32)
    u = 1 - t
    taps = -t * u * u / 2, 1 + t * t * (1.5 * t - 2.5), 1 + u * u * (1.5 * u - 2.5), -u * t * t / 2
    cells = (below[:, None] + np.arange(-1, 3)).clip(0, count - 1).astype(np.int32)
    return cells, np.stack(taps, 1)
