"""FBP's weights for lines that a scan measures twice, once, or at uneven angles."""

import numpy as np

_TURN = 2 * np.pi
_WIDE = np.radians(30)  # a gap between views that is a hole, unless they are all far apart


def ray_weights(angles: np.ndarray, fan: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The angle that each ray stands for, times its share of its line.

    A ray (t, fan) is measured again at (t + pi - 2 fan, -fan). Each of the two has a smooth claim
    that falls to zero at the ends of the scan and of the detector, and they share in proportion.
    This covers full turns, short scans and displaced detectors alike.

    Args:
        angles: (views,) of the source.
        fan: (views, cells) angle from the central ray; zero for a parallel beam.
        reach: (views, 2, cells) each cell's distance inside the detector's nearer edge, and its
            mirror image's, in widths of the taper.
    """
    spans, ends = _spans(angles % _TURN)
    own, twin = _ramp(reach[:, 0]), _ramp(reach[:, 1])
    if len(ends):
        own = own * _claim(angles[:, None], ends)
        twin = twin * _claim(angles[:, None] + np.pi - 2 * fan, ends)
    return spans[:, None] * own / np.maximum(own + twin, 1e-30)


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
        claim += _ramp(np.minimum(along, length - along) / min(np.radians(20), length / 2))
    return claim


def _ramp(t: np.ndarray) -> np.ndarray:
    t = np.clip(t, 0, 1)
    return t * t * (3 - 2 * t)
