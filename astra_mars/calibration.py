"""What is measured once for a scan or a volume: its intensity scale and its noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .operators.fbp import FBP
from .preprocess.gaps import filled
from .preprocess.noise import estimate_noise, predicted_data
from .preprocess.scale import intensity_scale
from .scan import WATER, Scan
from .settings import Settings


def calibrate(scans: Sequence[Scan], settings: Settings, fbp: FBP) -> dict[str, Any]:
    """`scale`, `noise` and `noise_growth`, each as given in `settings` or else as estimated."""
    water = settings.water or scans[0].water or WATER
    if settings.method == "fbp":
        return {}
    if settings.paper:
        return {"scale": settings.scale or water}
    noise, growth, scale = settings.noise, settings.noise_growth, settings.scale
    if noise is None or growth is None:
        estimate, growth = estimate_noise(scans, growth)
        noise = estimate if noise is None else noise
    if scale is None:
        images = [fbp(filled(predicted_data(s, noise, growth)[0], s.usable()), 0.2) for s in scans]
        scale = intensity_scale(np.stack(images)) or water
    return {"scale": scale, "noise": noise, "noise_growth": growth}
