"""What identifies a volume's work.

Keys are part of the checkpoint's format. They hold what is listed here, by name, and only where it
is not at its default, so that a new option or field leaves them as they were.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..core.geometry import Geometry
from ..core.options import DEFAULTS, Given
from ..core.scan import Scan
from ..model import load_model
from ..pipeline.blocks import Work
from ..priors.own import Checked
from ..projectors.protocol import MatrixOperator

_ALWAYS: Any = ...  # a default that no value has
_HARMLESS = ("threads", "cache", "validate")  # they do not change the image
_GEOMETRY = dict.fromkeys(("beam", "angles", "channels", "pitch", "size", "pixel"), _ALWAYS)
_GEOMETRY |= {"offset": 0.0, "centre": (0.0, 0.0), "aspect": 1.0}
_GEOMETRY |= dict.fromkeys(("source_to_axis", "source_to_detector", "vectors"))
_CONE = ("rows", "row_pitch", "row_offset", "roll", "slices", "spacing", "elevation", "flipped")
_SCAN = dict.fromkeys(("sinogram", "counts", "incident", "weights", "water"))
_RECIPE = ("beta", "gamma", "ramp", "profile")


def job_key(geometry: Geometry, chosen: range, given: Given, sample: Iterable[Scan]) -> str:
    """Stands for all that shapes a slice, but for its own readings."""
    options = _changed(DEFAULTS | given | {name: DEFAULTS[name] for name in _HARMLESS}, DEFAULTS)
    if "model" in given:
        model = load_model(given["model"])
        recipe = {name: getattr(model.recipe, name) for name in _RECIPE} if model.recipe else {}
        box = {} if model.box == (model.box[0],) * 2 else {"box": model.box}
        options["model"] = _digest(recipe | box | {"transforms": model.transforms})
    # A user's own operator and prior are known by what they do.
    if not isinstance(given.get("operator", ""), str):
        probe = np.random.RandomState(0).random(geometry.size).astype(np.float32)
        own = MatrixOperator(given["operator"], geometry.size, geometry.shape)
        options["operator"] = own.forward(probe)
    if "prior" in given:
        slab = geometry.is_cone or given.get("dimensions") == 3
        options["prior"] = _behaviour(given["prior"], (8,) * slab + geometry.size)
    fields = _GEOMETRY | dict.fromkeys(_CONE if geometry.is_cone else (), _ALWAYS)
    measured = [] if given.get("method") == "fbp" else [_slice_key(scan, None) for scan in sample]
    parts = {"geometry": _digest(_changed(vars(geometry), fields)), "sample": measured}
    return _digest(options | parts | {"slices": chosen})


def block_key(work: Work) -> str:
    """Stands for one block's input. By content, so a file may be copied, touched or repaired."""
    if len(work.scans) == len(work.init) == 1:
        return _slice_key(work.scans[0], work.init[0])
    rows = [_slice_key(scan, None) for scan in work.scans]
    starts = [_digest({"init": image}) for image in work.init]
    return _digest({"rows": rows, "init": starts, "spacing": work.scans[0].geometry.spacing})


def _slice_key(scan: Scan, init: np.ndarray | None) -> str:
    return _digest(_changed(vars(scan), _SCAN | {"electronic_sigma": 0.0}) | {"init": init})


def _behaviour(prior: Any, shape: tuple[int, ...]) -> str:
    """A penalty's answers to images whose detail runs from far below the noise to far above."""
    random = np.random.RandomState(0)
    certainty = np.float32(np.exp(random.uniform(-2, 3, shape)))
    penalty = Checked(prior(certainty.copy()), certainty)
    answers = {"curvature": penalty.curvature}
    for size in (1, 30, 1000):
        image = np.float32(random.lognormal(0, 1, shape) * size + 1000 * (size < 1000))
        answers[f"value {size}"], answers[f"gradient {size}"] = penalty.update(image)
    return _digest(answers)


def _changed(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: values[name]
        for name, default in defaults.items()
        if not (isinstance(values[name], type(default)) and values[name] == default)
    }


def _digest(parts: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, part in sorted(parts.items()):
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).data)
            part = part.shape
        digest.update(f"{name}={part!r};".encode())
    return digest.hexdigest()[:20]
