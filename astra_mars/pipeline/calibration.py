"""What is measured once for a scan or a volume: its noise, its intensity scale and its margin."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.geometry import Geometry
from ..core.options import Given
from ..core.scan import Scan
from ..preprocess.noise import estimate_noise
from ..preprocess.overhang import needed_margin
from ..preprocess.scale import intensity_scale
from ..preprocess.weights import predicted_data
from .toolkit import Toolkit

_CUTOFF, _SIDE = 0.2, 512  # of the FBP that the scale is read from, and its most pixels a side


def calibrate(scans: Sequence[Scan], settings: Given, toolkit: Toolkit) -> dict[str, Any]:
    """`noise`, `noise_growth`, `scale` and `margin`, each as given or else as estimated."""
    noise, growth, scale = settings["noise"], settings["noise_growth"], settings["scale"]
    margin = settings["margin"] or 0 if toolkit.is_own else settings["margin"]
    if noise is None or growth is None:
        estimate, growth = estimate_noise(scans, growth)
        noise = estimate if noise is None else noise
    if scale is None or margin is None:
        sinograms = [predicted_data(scan, noise, growth)[0] for scan in scans]
    if scale is None:
        every = math.ceil(max(toolkit.geometry.size) / _SIDE)
        images = np.stack([toolkit.inverse(s, _CUTOFF, every=every) for s in sinograms])
        seen = _well_seen(toolkit.geometry)[::every, ::every]
        scale = intensity_scale(images * seen) or intensity_scale(images) or settings["water"]
    if margin is None:
        margin = max(needed_margin(toolkit.geometry, s, scale, noise) for s in sinograms)
    return {"noise": noise, "noise_growth": growth, "scale": scale, "margin": margin}


def _well_seen(geometry: Geometry) -> np.ndarray:
    """The pixels inside the bright rim that FBP draws where a detector ends inside an object."""
    x, y = geometry.pixel_centres()
    _, distance = geometry.ray_lines(np.array([0, geometry.channels - 1]))
    return np.hypot(x, y[:, None]) < 0.9 * np.abs(distance).max()
