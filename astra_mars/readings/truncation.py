"""How far the object reaches past the image.

Matter that the grid has no room for would be piled on its border, and would shade the inside. So
the solver gets a margin to put it in, and the margin is cut off afterwards.
"""

import contextlib
import math

import numpy as np
from scipy import ndimage

from ..core import poses
from ..core.geometry import Geometry
from ..errors import InputError
from .air import SIGMAS

_STEPS = 8  # a margin is a multiple of the image's side over this, so few operators are needed
_VIEWS = 0.98  # the quantile of the views that counts; the rest may be faulty
_AFFORDABLE = 1024  # pixels a side, for a window whose pixels are much finer than the channels
_SPARE = 1.3  # times the overhang, which is only a guess
_BEYOND = 1.15  # times the field's radius, to which matter that leaves the detector surely reaches
_PAST = 1.1  # times the field; no margin is wider, unless it is within half of the image
_HARMLESS = 2  # pixels, of overhang or of matter along a ray
_FAINT, _THICKEST = 0.03, 0.99  # drift may reach this share of that quantile of the line integrals
_RUN, _RAYS = 5, 128  # channels: that matter fills in a row, and that are looked at


def needed_margin(geometry: Geometry, sinogram: np.ndarray, scale: float, noise: float) -> int:
    """Pixels to add on each side: up to half of the image's longer side, and for a small window
    of the object as many as reach the end of the detector."""
    overhang = _overhang(geometry, sinogram, scale, noise) / geometry.pixel
    step = math.ceil(max(geometry.size) / _STEPS)
    _, ends = geometry.ray_lines(np.array([0, geometry.channels - 1]))
    seen = 2 * (np.abs(ends).max() + math.hypot(*geometry.centre)) / geometry.pixel
    widest = min(_PAST * seen, max(2 * geometry.channels, _AFFORDABLE))
    most = max(_STEPS // 2, math.ceil((widest - min(geometry.size)) / 2 / step))
    steps = min(math.ceil(_SPARE * overhang / step), most) if overhang > _HARMLESS else 0
    return _widest(geometry, steps, step)


def plate_margin(geometry: Geometry, sinogram: np.ndarray, scale: float, noise: float) -> int:
    """The same for laminography, where a plate is often far wider than the beam.

    The rays that leave the grid by its sides then get no weight. So the margin only has to hold
    the whole of each ray that crosses the volume.
    """
    g = geometry
    at_ends = _matter(g, sinogram, scale, noise)[:, [0, -1]].any(1).mean() > 1 - _VIEWS
    if not at_ends and _overhang(g.plane(), sinogram, scale, noise) <= _HARMLESS * g.pixel:
        return 0
    x, y, z = poses.central_rays(g.poses(), g.is_fan).T
    run = g.slices * g.spacing * np.max(np.hypot(x, y) / np.abs(z)) / g.pixel
    return _widest(g, math.ceil(min(run, max(g.size))) + 2, 1)


def _widest(geometry: Geometry, steps: int, step: int) -> int:
    for margin in range(step * steps, 0, -step):
        with contextlib.suppress(InputError):  # the source may be in the way
            geometry.widened(margin)
            return margin
    return 0


def _matter(geometry: Geometry, sinogram: np.ndarray, scale: float, noise: float) -> np.ndarray:
    """It stands well above noise and drift, in a run of channels."""
    drift = _FAINT * float(np.quantile(sinogram, _THICKEST))
    least = max(_HARMLESS * scale * geometry.pixel, SIGMAS * noise, drift)
    return ndimage.minimum_filter1d(sinogram, _RUN) > least


def _overhang(geometry: Geometry, sinogram: np.ndarray, scale: float, noise: float) -> float:
    matter = _matter(geometry, sinogram, scale, noise)
    channels = np.unique(np.linspace(0, geometry.channels - 1, _RAYS).round().astype(int))
    normal, distance = geometry.ray_lines(channels)
    # Where the detector ends inside the object, take that to be a round one on the axis.
    ends, half_chord = distance[:, [0, -1]], sinogram[:, [0, -1]] / scale / 2
    distance[:, [0, -1]] = np.copysign(
        np.maximum(np.hypot(ends, half_chord), _BEYOND * np.abs(ends)), ends
    )
    height, width = geometry.extent
    away = np.abs(distance - np.sum(normal * geometry.centre, axis=-1))
    x, y = np.abs(np.moveaxis(normal, -1, 0))
    beyond = (away - x * width / 2 - y * height / 2) / (x + y)
    return float(np.quantile(np.where(matter[:, channels], beyond, 0).max(1), _VIEWS))
