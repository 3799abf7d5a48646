"""Whether the rotation axis lies along the frames' rows, where it should stand along the columns.

As an object turns, its shadow moves across the axis and not along it. So the sums over lines that
cross the axis stay the same from view to view, and the sums over lines beside it change.
"""

from collections.abc import Iterable

import numpy as np

from ..readings.air import median

VIEWS = 24  # enough to see the object move
FEWEST = 12  # rows, channels and views
_CELLS = 48  # along each side of a frame, after binning
_PLAINLY = 10.0  # times more movement down the frames than across them
_ABOVE_NOISE = 3.0  # times what noise alone would make the sums change
_PEDESTAL = 0.002  # of the brightest reading; line integrals come nearer to 0 than counts do


def moves_vertically(frames: np.ndarray) -> bool:
    """Whether the shadow moves from row to row, in `thumbnails` of views all round the scan."""
    changes = frames - frames.mean(0)
    changes -= changes.mean((1, 2), keepdims=True)  # the beam may flicker
    (down, noise), (across, _) = _change_of_sums(changes), _change_of_sums(changes.swapaxes(1, 2))
    return bool(down > max(_PLAINLY * across, _ABOVE_NOISE * noise))


def lies_horizontally(frames: np.ndarray) -> bool:
    """Whether the mean shadow agrees: it is more nearly its own mirror image from top to bottom.

    The stripes of a monochromator move vertically too, but leave the object upright.
    """
    mean = frames.mean(0)
    return _symmetry(mean.mean(1)) > _symmetry(mean.mean(0))


def thumbnails(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Binned frames, in values that add up along a ray: counts become their logarithms."""
    small = np.array([_binned(_binned(frame).T).T for frame in frames])
    small = np.where(np.isfinite(small), small, median(np.where(np.isinf(small), np.nan, small)))
    if np.quantile(small, 0.05) > _PEDESTAL * small.max() > 0:
        return np.log(np.maximum(small, _PEDESTAL * small.max()))
    return small


def _binned(frame: np.ndarray) -> np.ndarray:
    size = -(-len(frame) // _CELLS)
    return frame[: len(frame) // size * size].reshape(-1, size, frame.shape[1]).mean(1, np.float64)


def _change_of_sums(changes: np.ndarray) -> tuple[float, float]:
    """The variance of each row's mean over the views, less the part due to noise; and that part."""
    # Alternate columns hold the same shadow, but not the same noise.
    pairs = changes.shape[2] // 2 * 2
    even, odd = changes[..., 0:pairs:2].mean(2), changes[..., 1:pairs:2].mean(2)
    return float(np.mean(even * odd)), float(np.mean((even - odd) ** 2) / 4)


def _symmetry(profile: np.ndarray) -> float:
    """How much of a profile's variance is mirrored about some point near its middle."""
    profile = profile - profile.mean()
    mirrored = np.convolve(profile, profile) / len(profile)
    return float(mirrored[len(mirrored) // 4 : -(len(mirrored) // 4)].max())
