"""FBP's weights for lines that a scan measures twice, once, or at uneven angles."""

import math

import numpy as np

_TURN = 2 * np.pi
_WIDE = np.radians(30)  # a gap between views that is a hole, unless they are all far apart
_FADE = np.radians(20)  # over which a claim falls at the end of an arc


class Arcs:
    """Views on a circle, at the source's `angles`.

    A ray (t, fan) is measured again at (t + pi - 2 fan, -fan). Each of the two has a smooth claim
    that falls to zero at the ends of the scan and of the detector, and they share in proportion.
    This covers full turns, short scans and displaced detectors alike.
    """

    def __init__(self, angles: np.ndarray) -> None:
        self._angles, (self._spans, self._ends) = angles, _spans(angles % _TURN)

    def weights(self, views: np.ndarray, fan: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """(views, cells): the angle that each ray stands for, times its share of its line.

        Args:
            views: their indices.
            fan: (views, cells) angle from the central ray; zero for a parallel beam.
            reach: (views, 2, cells) each cell's distance inside the detector's nearer edge, and
                its mirror image's, in widths of the taper.
        """
        own, twin, angles = _ramp(reach[:, 0]), _ramp(reach[:, 1]), self._angles[views, None]
        if len(self._ends):
            own = own * _claim(angles, self._ends)
            twin = twin * _claim(angles + np.pi - 2 * fan, self._ends)
        return self._spans[views, None] * own / np.maximum(own + twin, 1e-30)


class Helix:
    """Views that move along the axis as they turn, so that each sees only some of the volume.

    A ray shares with those of the other half turns that cross it where it is nearest to the axis.
    Their claims also fall from the panel's middle row to zero at its top and bottom: a sharper fall
    leaves streaks.

    Args:
        angles: unwrapped, and all rising or all falling.
        heights: of the panel's middle at the axis, in halves of the panel's height there.
    """

    def __init__(self, angles: np.ndarray, heights: np.ndarray) -> None:
        self._angles, self._heights, self._spans = angles, heights, np.abs(np.gradient(angles))
        order = np.argsort(angles)
        self._path = angles[order], heights[order]
        self._ends = self._path[0][[0, -1]] + self._spans[order[[0, -1]]] * [-0.5, 0.5]

    def weights(
        self, views: np.ndarray, fan: np.ndarray, reach: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """(rows, views, cells), as `Arcs.weights`. `rows` are places up the panel, -1 to 1."""
        angles, heights = self._angles[views, None], self._heights[views, None]
        rows, stretch = rows.astype(np.float32)[:, None, None], 1 / np.cos(fan) ** 2

        def claim(half_turns: int) -> np.ndarray:
            twins = angles + half_turns * np.pi - half_turns % 2 * 2 * fan
            inside = np.minimum(twins - self._ends[0], self._ends[1] - twins) / _FADE
            along = (_ramp(inside) * _ramp(reach[:, half_turns % 2])).astype(np.float32)
            shifts = ((heights - np.interp(twins, *self._path)) * stretch).astype(np.float32)
            return along * _ramp(1 - np.abs(rows + shifts))

        near = self._angles[np.abs(self._heights - heights).min(axis=0) < 2]  # panels that overlap
        first, last = (near.min() - angles.max()) / np.pi, (near.max() - angles.min()) / np.pi
        own = claim(0)
        others = (claim(k) for k in range(math.floor(first), math.ceil(last) + 1) if k)
        return self._spans[views, None].astype(np.float32) * own / sum(others, own + 1e-30)


def _spans(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angle around each view, and the (start, length) of each arc between holes."""
    unique, inverse, repeats = np.unique(
        angles.round(6) % round(_TURN, 6), return_inverse=True, return_counts=True
    )
    gaps = np.diff(unique, append=unique[0] + _TURN)
    usual = _usual(gaps)
    hole = gaps > np.clip(_WIDE, 2.5 * usual, 12 * usual)
    gaps = np.where(hole, usual, gaps)
    spans = (gaps + np.roll(gaps, 1)) / 2
    stops = unique[hole] + usual / 2
    starts = np.roll(np.roll(unique, -1)[hole], 1) - usual / 2
    return (spans / repeats)[inverse], np.stack([starts, (stops - starts) % _TURN], 1)


def _usual(gaps: np.ndarray) -> float:
    """The step between views: by count, or by angle covered if a crowd of views would hide it."""
    usual = np.quantile(gaps, 0.75, method="lower")
    if (narrow := gaps[gaps < _WIDE]).size:
        usual = max(usual, np.quantile(narrow, 0.75, weights=narrow, method="inverted_cdf"))
    return min(float(usual), np.pi)


def _claim(angles: np.ndarray, arcs: np.ndarray) -> np.ndarray:
    claim = np.zeros(angles.shape)
    for start, length in arcs:
        along = (angles - start) % _TURN
        claim += _ramp(np.minimum(along, length - along) / min(_FADE, length / 2))
    return claim


def _ramp(t: np.ndarray) -> np.ndarray:
    t = np.clip(t, 0, 1)
    return t * t * (3 - 2 * t)
