"""FDK's weights and filter, which work along the rows of a panel that is upright on the axis."""

import math

import numpy as np
import scipy.fft

from ..filters import response
from ..redundancy import Arcs, Helix
from .scene import Grid, Poses, flattened
from .turntable import Turntable
from .upright import is_upright, resampled, upright

_BLOCK = 2**16  # readings filtered at a time, which then stay in the cache
_PIECES = 32  # of a row, whose means tell how thick the object is
_TAILS = 16  # channels more for each transform, as a window spreads the ramp
_TAPER = 1 / 16  # of the panel's width: how far readings that are not continued take to fade
_HALF_FIELD = 1 / 8  # of the panel's width: the least offset at which the short side is cut off
_CLIMB = 0.25  # of the panel's height: the least rise of a scan that is weighted as a helix
_STEADY = 0.85  # the least correlation of its height and angle; a sine over one turn has 0.78
_JITTER = 32  # rows that the views of a circle may rise and fall, however few rows it is cut to


class RowFilter:
    """From readings to what the projector's adjoint turns into their image.

    Attributes:
        wide: the panel of the filtered views, which takes the whole volume's shadow.
    """

    def __init__(self, poses: Poses, grid: Grid, turntable: Turntable, orbit: Arcs | Helix) -> None:
        self._real, self._turntable, self._orbit = poses, turntable, orbit
        self._panel = panel = upright(poses, turntable.axis)
        self._resampled = not is_upright(poses, turntable.axis)
        self._reach = math.ceil(panel.channels / 2)  # the longest continuation
        self._voxel = abs(grid.steps.prod())
        across, _, divisor = (panel.cameras() @ [*turntable.point, 1]).T
        axis = float(np.median(across / divisor))
        self._halves = max(axis, 0), max(panel.channels - axis, 0)  # channels from the axis

        corners = turntable.passing(poses, np.arange(poses.shape[1]), poses.corners())
        low, high = np.sort(np.median(corners.distance, axis=0)).reshape(2, 2).mean(axis=1)
        width, offset = high - low, (low + high) / 2
        # The readings count as far as they are continued, except on a half field's short side.
        low -= width / 2 * (offset < _HALF_FIELD * width)
        high += width / 2 * (offset > -_HALF_FIELD * width)
        self._edges = low, high, np.clip(2 * min(-low, high), 2 * width / panel.channels, width / 4)

        shadow = panel.cameras() @ grid.corners()
        shadow = shadow[:, :2] / np.maximum(shadow[:, 2:], 1e-6)
        cells = np.array([panel.channels, panel.rows])
        past = 0 if isinstance(orbit, Helix) else 2 * panel.rows + 64  # rows that are continued
        most = np.array([3 * panel.channels // 2, past])
        first = np.floor(shadow.min(axis=(0, 2))).clip(-most, cells - 1).astype(int)
        last = np.ceil(shadow.max(axis=(0, 2))).clip(first + 1, cells + most).astype(int)
        first[1], last[1] = min(first[1], panel.rows - 1), max(last[1], 1)
        self._channels, self._rows = map(range, first.tolist(), last.tolist())
        self.wide = panel.window(first, len(self._channels), len(self._rows))

    @classmethod
    def of(cls, poses: Poses, grid: Grid, circle: bool = False) -> "RowFilter | None":
        """None where no filter applies. A `circle` is known to turn about z."""
        z, origin = np.eye(3)[2], np.zeros(3)
        turntable = Turntable.about(poses, z, origin) if circle else Turntable.fit(poses)
        if turntable is None or (orbit := _redundancy(poses, turntable)) is None:
            return None
        return cls(poses, grid, turntable, orbit)

    def apply(
        self, readings: np.ndarray, views: np.ndarray, cutoff: float, window: str, continued: bool
    ) -> np.ndarray:
        panel, wide, wanted = self._panel.part(views), self.wide.part(views), self._channels
        if self._resampled:
            readings = resampled(readings, self._real.part(views), panel, continued=True)
        channels = np.arange(-self._reach, panel.channels + self._reach) + 0.5
        fan, reach, levers = self._across(views, channels)
        if isinstance(self._orbit, Arcs):
            levers = levers * self._orbit.weights(views, fan, reach)
        levers, squares = levers.astype(np.float32), self._squares(panel, channels)

        result = np.empty(wide.shape, np.float32)
        begin, end = max(self._rows.start, 0), min(self._rows.stop, panel.rows)
        seen = result[begin - self._rows.start : end - self._rows.start]
        step = max(_BLOCK // (len(views) * panel.channels), 1)
        for row in range(begin, end, step):
            rows = slice(row, min(row + step, end))
            lines, before = self._extended(readings[rows], continued)
            used = slice(self._reach - before, self._reach - before + lines.shape[2])
            lines *= levers[:, used]
            lines /= np.sqrt(squares[0][:, used] + squares[1][rows])
            if isinstance(self._orbit, Helix):
                heights = (2 * np.arange(panel.rows)[rows] + 1) / panel.rows - 1
                lines *= self._orbit.weights(views, fan[:, used], reach[..., used], heights)
            outputs = range(wanted.start + before, wanted.stop + before)
            seen[row - begin : rows.stop - begin] = _ramp(lines, outputs, cutoff, window)
        result[: begin - self._rows.start], result[end - self._rows.start :] = seen[0], seen[-1]
        lengths = np.add(*self._squares(wide, np.arange(wide.channels) + 0.5))
        result /= np.sqrt(lengths, out=lengths)
        return result

    def _across(self, views: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each view and channel: `fan` and `reach`, as `Arcs` takes them, and the factors that
        all rows share. In a cone the chief one is how fast the source moves across the ray."""
        panel, turntable, (low, high, taper) = self._panel.part(views), self._turntable, self._edges
        cells = np.stack([channels, 0 * channels, 0 * channels + 1])
        fan, distance, _ = turntable.passing(self._panel, views, cells)
        reach = np.stack([np.minimum(d - low, high - d) for d in (distance, -distance)], 1) / taper
        first, rays = panel.vectors[:, 0], panel.rays() @ cells
        towards = flattened(first if panel.parallel else turntable.point - first, turntable.axis)
        heights = panel.vectors[:, 3] @ turntable.axis / self._voxel
        return fan, reach, (towards[:, None] @ rays)[:, 0] * heights[:, None]

    def _squares(self, panel: Poses, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A ray's squared length is the sum of these, (views, channels) and (rows, views, 1)."""
        rays, axis = panel.rays().transpose(2, 0, 1), self._turntable.axis
        step, _, corner = flattened(rays, axis)
        level = np.sum((step[..., None] * channels + corner[..., None]) ** 2, axis=1)
        up = (rays[1] @ axis) * (np.arange(panel.rows)[:, None] + 0.5) + rays[2] @ axis
        return level.astype(np.float32), np.square(up, dtype=np.float32)[..., None]

    def _extended(self, lines: np.ndarray, continued: bool) -> tuple[np.ndarray, int]:
        """The lines with more channels at both ends, and how many come before the first."""
        edges = [(3 * lines[..., [a]] + lines[..., [b]]) / 4 for a, b in ((0, 1), (-1, -2))]
        if continued:
            peak, ends = _peak(lines), zip(edges, self._halves, strict=True)
            falls = [_round(edge / peak, half, self._reach) for edge, half in ends]
        else:
            count = max(round(_TAPER * lines.shape[2]), 1)
            falls = 2 * [np.cos(np.linspace(0, np.pi / 2, count + 2, dtype=np.float32)[1:-1]) ** 2]
        before, after = (edge * fall for edge, fall in zip(edges, falls, strict=True))
        extended = np.concatenate([before[..., ::-1], lines, after], axis=2, dtype=np.float32)
        return extended, before.shape[2]


def _redundancy(poses: Poses, turntable: Turntable) -> Arcs | Helix | None:
    """How the views share the lines that they measure. None if they rise and fall in no order."""
    views, angles = np.arange(poses.shape[1]), turntable.angles
    panel = upright(poses, turntable.axis)
    ends = turntable.passing(panel, views, panel.middle() * [[1, 1], [0, 2], [1, 1]])
    tall = np.median(np.diff(ends.height) / np.cos(ends.fan[:, :1]) ** 2)  # the panel, at the axis
    heights = turntable.passing(poses, views, poses.middle()).height[:, 0] / tall
    if np.ptp(heights) < _CLIMB:
        return Arcs(angles)
    one_way = abs(np.sign(np.diff(angles)).sum()) == len(views) - 1
    if one_way and abs(np.corrcoef(angles, heights)[0, 1]) > _STEADY:
        return Helix(angles, 2 * heights)
    return Arcs(angles) if np.ptp(heights) < max(1 / 2, _JITTER / poses.rows) else None


def _peak(lines: np.ndarray) -> np.ndarray:
    """Each line's longest chord, less noise and grains, even if most of the line is air."""
    step = max(lines.shape[2] // _PIECES, 1)
    sums = np.sort(np.add.reduceat(lines, np.arange(0, lines.shape[2], step), axis=2))
    usual = sums[..., [int(0.8 * sums.shape[2])]]
    return np.maximum(np.maximum(usual, 0.7 * sums[..., -1:]) / step, 1e-20)


def _round(edge: np.ndarray, half: float, most: int) -> np.ndarray:
    """How the chords of a round object on the axis fall, up to `most` channels past the panel.

    `edge` is the last chord over the longest, and `half` counts the channels from the axis to it.
    """
    inside = np.sqrt(1 - edge.clip(0, 0.999) ** 2)  # the panel's share of the radius
    length = (half / inside - half).clip(2, max(most, 2))
    past = np.arange(1, math.ceil(min(np.nan_to_num(length.max()), most)) + 1, dtype=np.float32)
    return np.sqrt((1 - past * (2 * half + past) / (length * (2 * half + length))).clip(0))


def _ramp(lines: np.ndarray, wanted: range, cutoff: float, window: str) -> np.ndarray:
    """The filtered lines at some channels, which may lie outside them."""
    count = lines.shape[2]
    lag = max(wanted.stop, count - wanted.start, math.ceil(count / 2))  # the longest that is needed
    length = scipy.fft.next_fast_len(2 * lag + _TAILS, real=True)
    cells = np.arange(wanted.start, wanted.stop) % length
    spectrum = scipy.fft.rfft(lines, length)
    spectrum *= response(length, cutoff, window)
    return scipy.fft.irfft(spectrum, length, overwrite_x=True).take(cells, axis=2)
