"""A small FBP image of one detector row, in which a correction can look for its own artifacts."""

import math

import numpy as np

from ..core import regions
from ..core.angles import by_angle, coverage
from ..core.geometry import Geometry
from ..projectors.fbp import FBP
from ..runtime.threads import Workers

BINS = 128  # across the detector, at most
HALF_TURN = 0.95 * np.pi  # FBP of a shorter arc has artifacts of its own
_VIEWS, _FEWEST = 180, 24  # that so small an image needs, and with which it is of any use
_FIELD = 0.95  # of the field's radius; FBP is not to be trusted at the rim
_WOBBLE = 0.02  # of the detector's width; a row that rises and falls by more sees no one slice


def has_rough_image(geometry: Geometry) -> bool:
    """Whether a row is near enough to a complete 2D scan. That of a helix or a plate is not."""
    g = geometry
    if g.views < _FEWEST or coverage(g.angles) < HALF_TURN or regions.is_steep(g):
        return False
    return not g.slices or bool(np.ptp(g.poses()[:, 5]) < _WOBBLE * g.channels * g.pitch)


def binning_of(geometry: Geometry) -> int:
    return math.ceil(geometry.channels / BINS)


def in_bins(sinogram: np.ndarray, binning: int) -> np.ndarray:
    """The means of so many channels. Those that are left over at the end are dropped."""
    bins = sinogram.shape[1] // binning
    return sinogram[:, : bins * binning].reshape(-1, bins, binning).mean(2)


class RoughImager:
    """Call it with a sinogram of its `views`, in bins.

    Attributes:
        geometry: of that sinogram, on a grid that is the field of view.
        reaches: how far from the axis the first and the last bin see.
        inside: the mask of the pixels that can be trusted.
    """

    def __init__(self, geometry: Geometry) -> None:
        plane = geometry.plane()
        self.views = by_angle(plane.angles)[0][:: max(plane.views // _VIEWS, 1)]
        g = regions.coarser(regions.cropped(plane, views=self.views), binning_of(plane))
        self.reaches = np.abs(g.ray_lines(np.array([0, g.channels - 1]))[1]).mean(0)
        radius, pixel = self.reaches.max(), g.cell_at_axis[1]
        side = math.ceil(2 * radius / pixel)
        self.geometry = g.replace(size=(side, side), pixel=pixel, centre=(0, 0), aspect=1.0)
        x, y = self.geometry.pixel_centres()
        self.inside = np.hypot(x, y[:, None]) < _FIELD * radius
        self._fbp = FBP(self.geometry, Workers(1))

    def __call__(self, sinogram: np.ndarray) -> np.ndarray:
        return self._fbp(sinogram.astype(np.float32), 1.0)
