"""A refiner's training pairs: small scans, simulated and then reconstructed as a user's are.

The scans differ in beam, dose, views and detector pitch, and some are flawed.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import Geometry
from ..core.options import Given
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..pipeline import defaults
from ..pipeline.inputs import InMemory, Inputs, sample
from ..pipeline.plan import Iterative, make_plan
from ..pipeline.refinement import residual_image
from ..pipeline.resources import Resources
from ..pipeline.watch import Watch
from . import objects
from .objects import FINE, Random

SIZES = {2: (128, 128), 3: (16, 64, 64)}
_DIVERGING = 0.3  # the share of fan or cone beams
_VIEWS = (1.75, 1.75, 1.5, 1.5, 1.0, 1.0, 0.5, 0.25)  # over the image's width
_PITCHES = (1.0, 1.0, 1.0, 1.0, 0.6, 1.3)  # in pixels, at the axis
_DOSE = 0.45, 0.9  # the mean and standard deviation of log k
_FEWEST_PHOTONS = 12  # behind the object, on average
_FLAWED = 0.08  # the share of the scans with each flaw
_OVERHANG = 4  # slices of the object past each end of a cone beam's volume
_PLAIN: Given = {"solver": "fast", "refine": False}


class Pair(NamedTuple):
    """A refiner's arguments, and the image that it should give. In the solver's units."""

    image: np.ndarray
    residual: np.ndarray
    certainty: np.ndarray
    undersampling: float
    truth: np.ndarray


def pairs(images: Sequence[np.ndarray], seed: int, numbers: Iterable[int]) -> Iterator[Pair]:
    """A pair depends on the seed and its own number alone."""
    scanner = functools.cache(functools.partial(_scanner, images[0].ndim))
    for number in numbers:
        random = np.random.default_rng([seed, number])
        while True:
            with contextlib.suppress(InputError):  # a piece that is all air, for one
                with warnings.catch_warnings(action="ignore", category=MarsWarning):
                    pair = _pair(images, scanner, random)
                break
        yield pair


def _pair(images: Sequence[np.ndarray], scanner: Callable[..., Any], random: Random) -> Pair:
    dimensions, diverging, views = (
        images[0].ndim,
        random.random() < _DIVERGING,
        random.choice(_VIEWS),
    )
    pitch = 1.0 if diverging and views <= 1 else random.choice(_PITCHES)
    coarse, fine = scanner(diverging, views, pitch)
    overhang = _OVERHANG * (diverging and dimensions == 3)
    size = (SIZES[dimensions][0] + 2 * overhang, *SIZES[dimensions][1:])
    body = objects.random_object(images, size, random)
    integrals = _projected(body, fine)
    water = random.uniform(1, 7 if dimensions == 2 else 5) / (integrals.max() + 1)
    scan = _noisy(coarse.geometry, water * integrals, 1000 * water, random)
    truth = water * objects.binned(body, *[FINE] * dimensions)[overhang : size[0] - overhang]
    # So that the refiner also serves images that are a little smoother or sharper.
    given = {"strength": random.normal(0, 0.25), "dimensions": dimensions} | _PLAIN
    return _solved(coarse, scan, given, truth)


def _scanner(
    dimensions: int, diverging: bool, views: float, pitch: float
) -> tuple[Resources, Resources]:
    """For the reconstruction, and for the simulation on the fine grid."""
    size, cone = SIZES[dimensions], diverging and dimensions == 3
    width, count = size[-1], round(views * size[-1]) | diverging
    scanner: dict[str, Any] = {
        "beam": "cone" if cone else "fan-flat" if diverging else "parallel",
        "angles": np.arange(count) * (1 + diverging) * np.pi / count,
        "channels": round(1.1 * width / pitch),
        "pitch": pitch * (1 + diverging),
        "offset": 0.25,
    }
    if diverging:
        scanner |= {"source_to_axis": 2.5 * width, "source_to_detector": 5.0 * width}
    coarse: dict[str, Any] = {"size": size[-2:], "pixel": 1.0}
    fine: dict[str, Any] = {"size": (FINE * width,) * 2, "pixel": 1 / FINE}
    if cone:
        scanner |= {"rows": round((size[0] + 3) / pitch)}
        coarse |= {"size": size}
        fine |= {"size": (FINE * (size[0] + 2 * _OVERHANG), FINE * width, FINE * width)}
    machine = {"device": "cpu", "threads": 1, "cache": False}
    quick = {"operator": "footprint" if cone else "fourier"}
    return (
        Resources(Geometry(**scanner, **coarse), machine),
        Resources(Geometry(**scanner, **fine), machine | quick),
    )


def _projected(body: np.ndarray, fine: Resources) -> np.ndarray:
    if body.ndim == len(fine.operator().size):
        return fine.project(body).clip(0)
    return np.stack([fine.project(each) for each in objects.binned(body, FINE, 1, 1)]).clip(0)


def _noisy(geometry: Geometry, integrals: np.ndarray, water: float, random: Random) -> Scan:
    """At a random dose, chosen by the certainty k that it gives inside the object."""
    certainty = defaults.CERTAINTY * random.lognormal(*_DOSE)
    rays = geometry.views * geometry.magnification / geometry.pitch  # through one pixel
    behind = certainty**2 / (rays * defaults.WEIGHT * (water / 1000) ** 2)
    passed = np.average(np.exp(-integrals), weights=integrals + 1e-9)
    incident = max(behind, _FEWEST_PHOTONS) / passed
    mean = incident * np.exp(-integrals, dtype=float)
    if random.random() < _FLAWED:  # rings
        mean *= random.normal(1, random.uniform(0, 0.01), mean[..., :1, :].shape)
    noise = random.poisson(mean) - mean
    if random.random() < _FLAWED:  # a scintillator's blur
        axes = (0, 2) if mean.ndim == 3 else (1,)
        noise = ndimage.gaussian_filter(noise, random.uniform(0.4, 1), axes=axes)
    return Scan(geometry, counts=(mean + noise).clip(0), incident=incident)


def _solved(resources: Resources, scan: Scan, options: Given, truth: np.ndarray) -> Pair:
    stack, slices = InMemory(scan), range(len(truth) if truth.ndim == 3 else 1)
    plan = make_plan(resources, options, stack, sample(stack))
    assert isinstance(plan, Iterative)
    (block,) = plan.blocks
    run = plan.start(resources, Inputs(stack, slices, None).whole(block), Watch())
    plan.finish(run, Watch())
    problem, image, margin = run.solver.problem, run.solver.image, plan.settings["margin"]
    certainty = defaults.certainty(problem.operator.adjoint(problem.weights))
    residual = residual_image(problem.misfit(image)[1], certainty)
    window = [block.inner] * (truth.ndim - 2) + [slice(margin, margin + truth.shape[-1])] * 2
    image, residual, certainty = (each[tuple(window)] for each in (image, residual, certainty))
    truth = (truth * 1000 / plan.settings["scale"]).astype(np.float32)
    return Pair(image, residual, certainty, defaults.undersampling(scan.geometry), truth)
