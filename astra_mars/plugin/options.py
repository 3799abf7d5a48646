"""The plugin's options, which ASTRA hands over as numbers, lists and ASCII text."""

import textwrap
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import astra
import numpy as np

from .. import checks
from ..core.options import FILTERS, METHODS
from ..errors import InputError, MarsWarning
from ..model import PRETRAINED


class Option(NamedTuple):
    help: str
    methods: tuple[str, ...] = METHODS
    setting: str | None = None  # the option of `reconstruct` that takes the value as it is


_LEARNED, _PWLS, _FBP = ("mars", "st"), ("mars", "st", "ep"), ("fbp",)

IDS = ("ProjectorId", "ProjectionDataId", "ReconstructionDataId")
OPTIONS = {
    "Model": Option(
        f"A pretrained model ({', '.join(PRETRAINED)}) or a model file. "
        "The path must be ASCII, with no comma or semicolon.",
        _LEARNED,
        "model",
    ),
    "Refine": Option(
        "True to correct the image with a small network at the end of each run.", _LEARNED, "refine"
    ),
    "Strength": Option("0 by default; +1 is smoother and -1 sharper.", METHODS, "strength"),
    "Beta": Option("The weight of the penalty, in place of the automatic one.", _PWLS, "beta"),
    "Gamma": Option(
        "The thresholds: a list with one for each layer, or one for all.", _LEARNED, "gamma"
    ),
    "Paper": Option("True for the paper's cost, weights and parameters.", _PWLS, "paper"),
    "Solver": Option("fast (the default), or lalm for the paper's.", _PWLS, "solver"),
    "Water": Option("The attenuation of water per unit length; 0.02 by default.", METHODS, "water"),
    "Skip": Option(
        "Corrections to leave out, with spaces between, such as 'rings views'; or all.",
        _PWLS,
        "skip",
    ),
    "Align": Option("True to fit the geometry to the projection data first. Yours is not changed."),
    "Incident": Option(
        "The incident counts: a number, or a list with one for each detector channel. "
        "The projection data stay line integrals. Without it the noise is estimated.",
        _PWLS,
    ),
    "IncidentId": Option("A data id with the incident counts of each ray.", _PWLS),
    "ElectronicSigma": Option("The standard deviation of the electronic noise, in counts.", _PWLS),
    "WeightsId": Option("A data id with factors on each ray's statistical weight.", _PWLS),
    "SinogramMaskId": Option("A data id. Rays where it is 0 are left out."),
    "ReconstructionMaskId": Option(
        "A data id. Pixels where it is 0 take no part, and keep their values."
    ),
    "MinConstraint": Option(
        "The lowest value of a pixel; 0 by default, -inf for none.", METHODS, "lower"
    ),
    "MaxConstraint": Option("The highest value of a pixel.", METHODS, "upper"),
    "DetectorSuperSampling": Option("Rays traced for each detector channel, in 2D.", _PWLS, "rays"),
    "VoxelSuperSampling": Option("Has no effect: the whole of each voxel is accounted for."),
    "Operator": Option(
        "fourier, matrix or astra. By default your projector is used if its matrix fits in memory.",
        _PWLS,
        "operator",
    ),
    "CodeStart": Option(
        "True to begin lalm with the starting image's codes.", _LEARNED, "code_start"
    ),
    "FilterType": Option("hann (the default), shepp-logan or ram-lak.", _FBP),
    "FilterD": Option("Where the filter ends, as a fraction of Nyquist.", _FBP, "cutoff"),
    "ShortScan": Option("Has no effect: short scans are found from the angles.", _FBP),
    "GPUindex": Option("The CUDA device to run on. Of a list, the first is used."),
    "Device": Option("auto, cpu or cuda. By default the projector decides.", METHODS, "device"),
    "Threads": Option("The most threads to use.", METHODS, "threads"),
}
# The names that the same things have in `reconstruct` and `Scan`, and in words.
_SYNONYMS = {option.setting: name for name, option in OPTIONS.items() if option.setting} | {
    "incidentcounts": "Incident",
    "i0": "Incident",
    "electronicnoise": "ElectronicSigma",
}
_BOUNDS = {"MinConstraint": 0, "MaxConstraint": 255}  # ASTRA's, for a Use... without a value
_ON, _OFF = ("yes", "true", "on", "1"), ("no", "false", "off", "0")


def options_of(method: str) -> list[str]:
    return [name for name, option in OPTIONS.items() if method in option.methods]


def describe(summary: str, method: str) -> str:
    """The text of `astra.plugin.get_help`."""
    usage = (
        "Give ProjectionDataId (line integrals), ReconstructionDataId and, if you have one, "
        "ProjectorId. Any 2D or 3D geometry works. No option is needed."
    )
    entries = (
        textwrap.fill(f"{name:<23}{OPTIONS[name].help}", 88, subsequent_indent=" " * 23)
        for name in options_of(method)
    )
    heading = "Options, in cfg['option']; case and underscores do not matter:"
    paragraphs = (textwrap.fill(text, 88) for text in (summary, usage, heading))
    return "\n\n".join([*paragraphs, "\n".join(entries)])


def parse(config: Mapping[str, Any], method: str) -> dict[str, Any]:
    """The ids and options of an algorithm's configuration, under their proper names.

    An option counts beside the ids too, where older scripts put `FilterType`.
    """
    known = [*IDS, *options_of(method)]
    spellings = {name.lower(): name for name in (*IDS, *OPTIONS)} | _SYNONYMS
    given: dict[str, Any] = {}
    for key, value in (*config.items(), *_modernised(config.get("options", {})).items()):
        if key in ("type", "options"):
            continue
        name = spellings.get(key.lower().replace("_", ""), key)
        if name in OPTIONS and name not in known:
            raise InputError(f"{name}: {config['type']} has no such option; leave it out")
        checks.known_names("option", [name], known)
        if name in given:
            raise InputError(f"{name}: expected it once, got it again as {key}")
        if value != "None":
            given[name] = {"True": True, "False": False}.get(str(value), value)
    if "Align" in given:
        given["Align"] = _is_on("Align", given["Align"])
    return given


def _modernised(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with those that `astra.create_reconstruction` always adds in today's form."""
    result = dict(options)
    result.pop("ProjectionOrder", None)  # every iteration uses all the projections
    for bound in ("MinConstraint", "MaxConstraint"):
        used, value = result.pop(f"Use{bound}", "no"), result.pop(f"{bound}Value", None)
        if _is_on(f"Use{bound}", used):
            result[bound] = _BOUNDS[bound] if value is None else value
    return result


def _is_on(name: str, value: Any) -> bool:
    text = str(value).lower().removesuffix(".0")
    return checks.choice(name, text, (*_ON, *_OFF)) in _ON


def settings_of(given: Mapping[str, Any], volume: bool = False) -> dict[str, Any]:
    """Those of the parsed options that go to the `Reconstructor`, under its names."""
    settings = {
        option.setting: given[name]
        for name, option in OPTIONS.items()
        if option.setting and name in given
    }
    settings.setdefault("refine", False)
    if "model" in settings:
        settings["model"] = str(settings["model"])  # a file called 7 arrives as a number
    gpus = [checks.integer("GPUindex", n, -1, 999) for n in np.ravel(given.get("GPUindex", -1))]
    if len(gpus) > 1:
        warnings.warn(f"GPUindex: only one GPU is used, number {gpus[0]}", MarsWarning, 2)
    if gpus and (gpu := gpus[0]) >= 0:
        if settings.get("device") == "cpu":
            raise InputError("GPUindex: expected none with Device cpu; leave one of them out")
        if volume and "device" not in settings and not astra.use_cuda():  # as all 3D scripts may
            warnings.warn("GPUindex: ASTRA finds no CUDA device; using the CPU", MarsWarning, 2)
        else:
            settings["device"] = f"cuda:{gpu}"
    if volume:
        settings.pop("rays", None)
    if "FilterType" in given:
        window = str(given["FilterType"]).lower()
        settings["filter"] = checks.choice("FilterType", window, FILTERS)
    return settings


def in_plugin_terms(message: str) -> str:
    """An error that starts with a setting's name, with the option's name in its place."""
    name, colon, rest = message.partition(":")
    return _SYNONYMS.get(name, name) + colon + rest
