"""What is measured once for a scan or a volume: its noise, its intensity scale and its margin."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.geometry import Geometry
from ..core.options import Settings
from ..core.scan import WATER, Scan
from ..preprocess.noise import estimate_noise
from ..preprocess.overhang import needed_margin
from ..preprocess.scale import intensity_scale
from ..preprocess.weights import predicted_data
from .toolkit import Toolkit

_CUTOFF = 0.2  # of the FBP that the scale is read from


def calibrate(scans: Sequence[Scan], settings: Settings, toolkit: Toolkit) -> dict[str, Any]:
    """`noise`, `noise_growth`, `scale` and `margin`, each as given or else as estimated."""
    water = settings.water or scans[0].water or WATER
    if settings.method == "fbp":
        return {}
    if settings.paper:
        return {"scale": settings.scale or water, "margin": settings.margin or 0}
    noise, growth, scale = settings.noise, settings.noise_growth, settings.scale
    margin = settings.margin or 0 if toolkit.is_own else settings.margin
    if noise is None or growth is None:
        estimate, growth = estimate_noise(scans, growth)
        noise = estimate if noise is None else noise
    if scale is None or margin is None:
        sinograms = [predicted_data(scan, noise, growth)[0] for scan in scans]
    if scale is None:
        images = np.stack([toolkit.fbp(sinogram, _CUTOFF) for sinogram in sinograms])
        scale = intensity_scale(images * _well_seen(toolkit.geometry)) or intensity_scale(images)
        scale = scale or water
    if margin is None:
        margin = max(needed_margin(toolkit.geometry, s, scale, noise) for s in sinograms)
    return {"noise": noise, "noise_growth": growth, "scale": scale, "margin": margin}


def _well_seen(geometry: Geometry) -> np.ndarray:
    """The pixels inside the bright rim that FBP draws where a detector ends inside an object."""
    x, y = geometry.pixel_centres()
    _, distance = geometry.ray_lines(np.array([0, geometry.channels - 1]))
    return np.hypot(x, y[:, None]) < 0.9 * np.abs(distance).max()
