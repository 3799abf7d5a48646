"""The step after PWLS-MARS: whether a refiner runs, what it sees, and how far it is trusted."""

import copy
import dataclasses
import math
import warnings
from typing import Any

import numpy as np
import scipy.fft

from ..core.options import Given
from ..errors import InputError, MarsWarning
from ..model.refiner import Refiner, load_refiner
from ..runtime.device import Array, dot, namespace
from ..solvers import Problem
from . import defaults

_TOLERATED = 0.05  # the share by which a correction may raise the misfit
_MIRRORED = 6  # pixels past each border, which the ramp filter would otherwise take for an edge


def choose_refiner(settings: Given, dimensions: int, own: bool) -> tuple[Refiner | None, Given]:
    """The refiner or None, and the settings that say so.

    Args:
        settings: before the prior has filled in its own. Recorded ones name their model, so those
            of a release that had no refiner are not refined.
        dimensions: of the model's patch.
        own: whether the operator is the user's.
    """
    wanted, source = settings["refine"], settings["refiner"]
    unlike = {
        f"the method is {settings['method']}": settings["method"] not in ("mars", "st"),
        "the prior is your own": settings["prior"] is not None,
        "the cost is the paper's": settings["paper"],
        "the solver is the paper's": settings["solver"] == "lalm",
    }
    cause = next((cause for cause, holds in unlike.items() if holds), None)
    if wanted is None:
        by_hand = any(settings[name] is not None for name in ("model", "beta", "gamma"))
        usual = settings["method"] == "mars" and not (cause or by_hand or own)
        wanted = source is not None or usual
    if wanted and cause:
        warnings.warn(f"refine: the image is not refined, as {cause}", MarsWarning, stacklevel=2)
    if cause or not wanted:
        return None, {"refine": False, "refiner": None}
    refiner = load_refiner(source := source or defaults.REFINERS[dimensions])
    if refiner.dimensions > settings["dimensions"]:
        raise InputError(
            "refiner: this one is for volumes, but each slice is reconstructed by itself; "
            "use a 2D refiner"
        )
    return refiner, {"refine": True, "refiner": source}


def refined(
    refiner: Refiner, certainty: Array, undersampling: float, problem: Problem, image: Array
) -> Array:
    """`image` with as much of the refiner's correction as the readings allow."""
    # The robust data term learns from each call, and the solver may yet go on with it.
    misfit, gradient = dataclasses.replace(problem, fit=copy.copy(problem.fit)).misfit(image)
    certainty = namespace(image).asarray(certainty)
    residual = residual_image(gradient, certainty)
    correction = refiner(image, residual, certainty, undersampling, problem.workers)
    correction = problem.clip(image + correction) - image
    projected = problem.operator.forward(correction)
    slope, curvature = dot(gradient, correction), dot(problem.weights * projected, projected)
    return problem.clip(image + trusted_share(float(misfit), slope, curvature) * correction)


def residual_image(gradient: Array, certainty: Array) -> Array:
    """The FBP of y - Ax with a bare ramp filter, from the data term's gradient A'W(Ax - y).

    Near a pixel, A'WA is the filter A'w / (pi f) in the slice's plane, and this undoes it. Unlike
    a true FBP it serves any orbit, and leaves out the readings that the solver did not trust.
    """
    xp, root = namespace(gradient), defaults.CERTAINTY * certainty  # of A'w
    fft, values = scipy.fft if xp is np else xp.fft, gradient / root
    for axis in (-2, -1):
        count = gradient.shape[axis]
        after = scipy.fft.next_fast_len(count + 2 * _MIRRORED, real=True) - count - _MIRRORED
        places = np.pad(np.arange(count), (_MIRRORED, after), "symmetric")
        values = xp.take(values, xp.asarray(places), axis=axis)
    rows, columns = values.shape[-2:]
    plane: Any = {"s": (rows, columns), "axes": (-2, -1)}
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    spectrum = fft.rfftn(values, **plane) * xp.asarray(np.float32(-math.pi * frequency))
    inside = (slice(_MIRRORED, _MIRRORED + count) for count in gradient.shape[-2:])
    return fft.irfftn(spectrum, **plane)[(..., *inside)] / root


def trusted_share(misfit: float, slope: float, curvature: float) -> float:
    """The largest share s of a correction that does not make the readings fit clearly worse.

    With that share, the data term is about `misfit + s slope + s^2 curvature / 2`.
    """
    room = _TOLERATED * misfit
    if slope + curvature / 2 <= room:
        return 1.0
    return 2 * room / (slope + math.sqrt(slope**2 + 2 * curvature * room)) if room else 0.0
