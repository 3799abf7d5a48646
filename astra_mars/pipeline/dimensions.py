"""Whether a stack's slices are reconstructed together, or each by itself."""

import contextlib
import logging
import warnings
from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from ..core.options import Given
from ..core.scan import Scan
from ..errors import InputError, MarsWarning
from ..readings.gaps import filled
from .inputs import Rows
from .penalties import Named

log = logging.getLogger(__name__)

_THINNEST = 4  # slices; the default model's patch
_ALIKE = 0.7  # the least correlation of neighbouring slices at which tying them pays
_THICKEST = 0.6  # what it lacks of 1, over what a pixel's step takes; cubic voxels give up to 0.5


def without_stale_3d(options: Given, slices: int) -> Given:
    """A volume's recorded settings may come back for one slice, or with a 2D option added."""
    recorded = options.get("dimensions") == 3 and options.keys() >= {"beta", "scale", "margin"}
    if not recorded or not (slices < _THINNEST or _first(_needs_2d(options))):
        return options
    flat = "model" not in options or Named.of(options["model"]).model.dimensions == 2
    if not flat:
        message = (
            "these settings were recorded for a 3D run and do not apply here, so the 2D default "
            "is used"
        )
        warnings.warn(message, MarsWarning, stacklevel=2)
    stale = ["dimensions"] if flat else ["dimensions", "model", "beta", "gamma", "refiner"]
    stale += ["solver"] * (options.get("solver") == "local")
    return {name: value for name, value in options.items() if name not in stale}


def choose_dimensions(
    options: Given, stack: Rows, sample: Mapping[int, Scan], own: bool, watched: bool
) -> int:
    """2 or 3. `own` is for a user's operator, and `watched` for a callback that is given images."""
    box = Named.of(options["model"]).model.box if "model" in options else ()
    wanted, thinnest = options.get("dimensions"), box[0] if len(box) == 3 else _THINNEST
    needs = _needs_2d(options)
    if options.get("solver") == "local" and not any(needs.values()):
        wanted = wanted or 3
    if stack.geometry.is_cone:
        del needs["the model is 2D"]  # it sees each slice of the volume by itself
        if cause := _first(needs | {"dimensions is 2": wanted == 2}):
            raise InputError(f"a cone beam must be reconstructed in 3D, but {cause}; drop that")
        return 3
    if len(box) == 3 and (wanted == 2 or len(stack) < thinnest or any(needs.values())):
        raise InputError(
            f"model: a 3D one needs {thinnest} slices or more (got {len(stack)}), dimensions 3, "
            "and neither paper nor lalm; use a 2D model"
        )
    if wanted == 3 and (cause := _first(needs)):
        raise InputError(f"dimensions: expected 2, as {cause}; leave one of the two out")
    if wanted == 2 or len(stack) == 1:
        return 2
    # A program from before there was a choice may rely on these being 2D.
    prefers = {
        "beta or gamma is given": options.keys() & {"beta", "gamma"},
        "the operator is your own": own,
        "the prior is your own": "prior" in options,
        "the callback takes single slices": watched,
    }
    cause = _first({"the stack has too few slices for the 3D prior": len(stack) < thinnest})
    if wanted is None and len(box) != 3:
        cause = cause or _first(needs | prefers)
        cause = cause or _first({"neighbouring slices differ": not slices_are_alike(stack, sample)})
    if cause:
        log.info("each slice is reconstructed by itself (2D), as %s", cause)
    elif wanted is None:
        log.info("the slices are reconstructed together (3D); --dimensions 2 changes that")
    return 2 if cause else 3


def _needs_2d(options: Given) -> dict[str, object]:
    return {
        "the model is 2D": "model" in options and Named.of(options["model"]).model.dimensions == 2,
        "the paper's cost is 2D": options.get("paper"),
        "lalm is 2D": options.get("solver") == "lalm",
    }


def _first(causes: Mapping[str, object]) -> str | None:
    return next((cause for cause, holds in causes.items() if holds), None)


def slices_are_alike(stack: Rows, sample: Mapping[int, Scan]) -> bool:
    """Whether tying neighbouring slices pays.

    It does not if their detail differs, nor if they are thick beside the detail within them, as
    in many clinical scans. The wider patch of the 2D model then does better.
    """
    g, found = stack.geometry, []
    width = max(1.0, g.pixel * g.magnification / g.pitch)  # of a pixel, in channels
    for index, scan in sample.items():
        with contextlib.suppress(InputError):
            other = stack[index + 1 if index + 1 < len(stack) else index - 1]
            if other.usable().any():
                details = _detail(scan, width), _detail(other, width)
                found.append(_correlations(*details, round(width)))
    across, within = np.median(found, axis=0) if found else (0.0, 0.0)
    return bool(across >= _ALIKE and 1 - across <= _THICKEST * (1 - within))


def _correlations(a: np.ndarray, b: np.ndarray, step: int) -> tuple[float, float]:
    """Of two slices' detail with each other, and with itself `step` channels on; free of noise.

    Next-door views share their detail but not their noise, so every product is taken across them.
    """

    def product(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.sum(first[1:] * second[:-1] + second[1:] * first[:-1]))

    if (own := product(a, a) + product(b, b)) <= 0:
        return 0.0, 0.0
    within = sum(product(each[:, step:], each[:, :-step]) for each in (a, b))
    return 2 * product(a, b) / own, within / own


def _detail(scan: Scan, width: float) -> np.ndarray:
    """Edges a few pixels wide, less what stands still: rings, and a round holder on the axis."""
    sinogram = filled(scan.line_integrals(), scan.usable())[np.argsort(scan.geometry.angles)]
    edges = ndimage.gaussian_filter1d(sinogram, width, axis=1, order=2, output=float)
    return edges - edges.mean(0)
