"""What is measured once for a scan or a volume: its noise, its intensity scale and its margin."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.geometry import Geometry
from ..core.options import Given
from ..core.scan import Scan
from ..corrections.screening import Screened, screen
from ..readings.noise import blur_gain, estimate_noise
from ..readings.scale import intensity_scale
from ..readings.truncation import needed_margin
from ..readings.weights import predicted_data
from .resources import Resources

log = logging.getLogger(__name__)

Skip = tuple[str, ...] | None  # the corrections that are left out; None for the plain W r^2
_CUTOFF, _SIDE = 0.2, 256  # of the FBP that the scale is read from, and its most pixels a side


def skip_of(settings: Given) -> Skip:
    """The paper's cost and its solver take the readings as they are."""
    return None if settings["paper"] or settings["solver"] == "lalm" else settings["skip"] or ()


def screened(scan: Scan, skip: Skip, resources: Resources) -> Screened:
    return Screened(scan) if skip is None else screen(scan, skip, circular=not resources.is_own)


def calibrate(scans: Sequence[Scan], settings: Given, resources: Resources) -> dict[str, Any]:
    """`noise`, `noise_growth`, `scale` and `margin`, each as given or else as estimated."""
    noise, growth, scale = settings["noise"], settings["noise_growth"], settings["scale"]
    margin = settings["margin"] or 0 if resources.is_own else settings["margin"]
    skip = skip_of(settings)
    if None in (noise, growth, scale, margin):
        quick = None if skip is None else (*skip, "rings")  # which would hardly move a median
        rows = [screened(scan, quick, resources) for scan in scans]
    if noise is None or growth is None:
        measured = [row.measurements() for row in rows]
        estimate, growth = estimate_noise(measured, growth)
        if noise is None:
            noise = estimate * (1 if skip is None or "blur" in skip else _blur(measured))
    if scale is None or margin is None:
        sinograms = [row.cleared(predicted_data(row.scan, noise, growth)[0]) for row in rows]
    if scale is None:
        every = math.ceil(max(resources.geometry.size) / _SIDE)
        images = np.stack([resources.inverse(s, _CUTOFF, every=every) for s in sinograms])
        seen = _well_seen(resources.geometry)[::every, ::every]
        if (settings["lower"] or 0) < 0 and (images * seen).sum() < 0:
            images = -images  # phase or difference data
        scale = intensity_scale(images * seen) or intensity_scale(images) or settings["water"]
    if margin is None:
        margin = max(needed_margin(resources.geometry, s, scale, noise) for s in sinograms)
    return {"noise": noise, "noise_growth": growth, "scale": scale, "margin": margin}


def _blur(scans: Sequence[Scan]) -> float:
    if (gain := blur_gain(scans)) > 1:
        log.info("the detector blurs its noise, which is %.2g times what fine detail shows", gain)
    return gain


def _well_seen(geometry: Geometry) -> np.ndarray:
    """The pixels inside the bright rim that FBP draws where a detector ends inside an object."""
    x, y = geometry.pixel_centres()
    _, distance = geometry.ray_lines(np.array([0, geometry.channels - 1]))
    return np.hypot(x, y[:, None]) < 0.9 * np.abs(distance).max()
