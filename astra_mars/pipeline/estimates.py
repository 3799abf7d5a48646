"""What is measured once for a scan or a volume: its noise, its intensity scale and its margin."""

import logging
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..core import regions
from ..core.geometry import Geometry
from ..core.options import Given
from ..core.scan import Scan
from ..corrections.saturation import cleared
from ..corrections.screening import Screened, Screening
from ..errors import MarsWarning
from ..readings.gaps import fill_rows, filled
from ..readings.noise import coarse_noise, estimate_noise
from ..readings.scale import intensity_scale
from ..readings.sweep import Sweep
from ..readings.truncation import needed_margin, plate_margin
from ..readings.weights import predicted_data
from .blocks import Slabs, Work
from .inputs import Inputs, Rows
from .resources import Resources

log = logging.getLogger(__name__)

Skip = Screening | None  # None for the plain W r^2, of the readings as they are
_CUTOFF, _SIDE = 0.2, 256  # of the FBP that the scale is read from, and its most pixels a side
# Times the noise. Counting some of the jumps as noise smooths their streaks; more would hide them.
_JUMPS = 1.5
_CHANNELS = 16  # of each row, that show where the attenuation lies
_SHARES = 0.25, 0.5, 0.75  # of the attenuation that lies below each slice that is looked at
_INSIDE = 0.9  # of the field's radius; FBP's bright rim lies outside that


def screening_of(
    settings: Given, sample: Sequence[Scan], resources: Resources, done: Collection[str] = ()
) -> Skip:
    """For the scan that `sample` stands for. Some corrections may be `done` by its reader."""
    screening = _unsurveyed(settings, sample[0].geometry, resources, done)
    return screening and screening.surveyed(sample)


def _unsurveyed(
    settings: Given, geometry: Geometry, resources: Resources, without: Collection[str]
) -> Skip:
    if settings["paper"] or settings["solver"] == "lalm":
        return None
    skip = (*(settings["skip"] or ()), *without)
    air = not regions.is_steep(geometry)  # an even plate that fills the view reads as dim air does
    return Screening(skip, Sweep.of(geometry, known=not resources.is_own), air=air)


def screener(skip: Skip, work: Work) -> Callable[[Scan], Screened]:
    """What screens the rows of a block."""
    if skip is None:
        return Screened
    return skip.of_views(work.scans[0].geometry, work.block.views) if work.block.views else skip


def calibrate(scans: Sequence[Scan], settings: Given, resources: Resources) -> dict[str, Any]:
    """`noise`, `noise_growth`, `scale` and `margin`, each as given or else as estimated."""
    noise, growth, scale = settings["noise"], settings["noise_growth"], settings["scale"]
    margin = settings["margin"] or 0 if resources.is_own else settings["margin"]
    if None in (noise, growth, scale, margin):
        skip = _unsurveyed(settings, scans[0].geometry, resources, ["rings"])  # they move no median
        rows = list(map(skip or Screened, scans))
    if noise is None or growth is None:
        measured = [row.measurements() for row in rows]
        estimate, growth = estimate_noise(measured, growth)
        if noise is None:
            noise = estimate * (1 if skip is None or "blur" in skip.skip else _blur(measured))
    if scale is None or margin is None:
        sinograms = [cleared(predicted_data(r.scan, noise, growth)[0], r.saturated) for r in rows]
    if scale is None:
        every = math.ceil(max(resources.geometry.size) / _SIDE)
        images = np.stack([resources.inverse(s, _CUTOFF, every=every) for s in sinograms])
        scale = _scale(images, _well_seen(resources.geometry)[::every, ::every], settings)
    if margin is None:
        if regions.is_steep(whole := scans[0].geometry):
            margin = max(plate_margin(whole, s, scale, noise) for s in sinograms)
        else:
            margin = max(needed_margin(resources.geometry, s, scale, noise) for s in sinograms)
    return {"noise": noise, "noise_growth": growth, "scale": scale, "margin": margin}


def scale_on_any_orbit(
    stack: Rows, sample: Mapping[int, Scan], settings: Given, resources: Resources
) -> float:
    """From a few slices of a filtered back projection.

    One detector row will not do, as it does on a circle: it sees other slices from view to view.
    """
    g, images = stack.geometry, []
    every = math.ceil(max(g.size) / _SIDE)
    source, slabs = Inputs(stack, range(g.slices), None), Slabs(g, 0)
    # Unless the beam is level, every slice needs the same readings.
    for kept in _heavy_slices(g, sample) if regions.is_level(g) else [range(g.slices)]:
        block = slabs.block(kept)
        part = regions.cropped(g, block.rows, kept, block.views or None)
        views = np.arange(0, part.views, max(part.views // (2 * _SIDE), 1))
        part = regions.coarser(regions.cropped(part, views=views), (1, every))
        rows, known = np.empty(part.readings_shape, np.float32), np.empty(part.rows, bool)
        for index, row in enumerate(block.rows):
            scan = source.row(row, views=block.views)[0]
            usable = scan.usable()[views]
            fine = filled(scan.line_integrals()[views], usable)[:, : part.channels * every]
            rows[index], known[index] = fine.reshape(*part.shape, every).mean(2), usable.any()
        fill_rows(rows, known)
        machine = Resources(part, {"device": "cpu"}, resources.workers)
        images.append(machine.back_project(rows, min(_CUTOFF * every, 1.0)))
    return _scale(np.concatenate(images), _well_seen(part.plane()), settings)


def _heavy_slices(geometry: Geometry, sample: Mapping[int, Scan]) -> list[range]:
    """A few slices that share out the attenuation, as the sample's rays pass the grid's middle."""
    g = geometry
    channels = np.arange(g.channels)[:: math.ceil(g.channels / _CHANNELS)]
    z = np.ravel([regions.passing_heights(g, row, channels) for row in sample])
    mass = np.abs(np.ravel([scan.line_integrals()[:, channels] for scan in sample.values()]))
    places = (z - g.heights()[0]) / g.spacing
    total = np.bincount(places.round().astype(int), mass).cumsum()
    found = np.searchsorted(total, total[-1] * np.array(_SHARES))
    return [range(k, k + 1) for k in np.unique(found).tolist()]


def _scale(images: np.ndarray, seen: np.ndarray, settings: Given) -> float:
    if (settings["lower"] or 0) < 0 and (images * seen).sum() < 0:
        images = -images  # phase or difference data
    return intensity_scale(images * seen) or intensity_scale(images) or settings["water"]


def _blur(scans: Sequence[Scan]) -> float:
    gain, jumps = coarse_noise(scans)
    if jumps:
        warnings.warn(
            "the misfit between neighbouring views is more than noise explains: the object seems "
            "to jump from view to view, which blurs the image. Check the order of the angles, or "
            "align the projections (--align)",
            MarsWarning,
            stacklevel=2,
        )
        return min(gain, _JUMPS)
    if gain > 1:
        log.info(
            "the noise is correlated between detector pixels, so its estimate is raised by a "
            "factor of %.2g",
            gain,
        )
    return gain


def _well_seen(geometry: Geometry) -> np.ndarray:
    """The pixels inside the bright rim that FBP draws where a detector ends inside an object."""
    x, y = geometry.pixel_centres()
    _, distance = geometry.ray_lines(np.array([0, geometry.channels - 1]))
    return np.hypot(x, y[:, None]) < _INSIDE * np.abs(distance).max()
