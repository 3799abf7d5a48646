"""NeXus: one run of frames, which `image_key` sorts into projections, flats and darks.

NXtomo fixes where each part is. Many beamlines name the detector and the stage as they please.
"""

import logging
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .... import checks
from ....errors import InputError
from ...arrays import hdf5
from ...arrays.lazy import small
from ...units import angle_unit
from ..recording import Recording, ScanFile
from .beamline import first_pixel, for_phase, unit_of

log = logging.getLogger(__name__)

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # 3 is an invalid frame
_PLACES = ("instrument/detector", "data")  # the second holds links to the first
_ENERGIES = (
    *("instrument/beam/incident_energy", "beam/incident_energy", "sample/beam/incident_energy"),
    "instrument/monochromator/energy",
)
_KEY = re.compile(r"(.*?)/instrument/[^/]+/image_?key", re.IGNORECASE)
_STAGE = re.compile("theta|rot|angle|omega|phi", re.IGNORECASE)
_DEMAND = re.compile("_set|demand|target", re.IGNORECASE)  # where it was sent, not where it went


def read(source: ScanFile) -> Recording | None:
    path, key, names = source.path, source.key, _entries(source.datasets)
    if not names or key in source.datasets:
        return None
    name = checks.choice("key", key or names[0], names)
    if len(names) > 1 and not key:
        log.info("%s: reading %s; --key chooses among %s", path, name, ", ".join(names))
    prefix = f"{name}/" if name else ""
    entry = {k.removeprefix(prefix): v for k, v in source.datasets.items() if k.startswith(prefix)}
    if (place := _detector(entry)) is None:
        raise InputError(
            f"{path}: expected frames in {prefix}instrument/detector/data, got none; "
            "if that is a link, copy the file that it points to as well"
        )

    def find(field: str) -> Any:
        paths = (f"{group}/{field}" for group in (place, *_PLACES, "sample"))
        return next((entry[path] for path in paths if path in entry), None)

    frames = hdf5.lazy(find("data"))
    others = (dataset for path, dataset in entry.items() if _KEY.fullmatch(f"/{path}"))
    if (keys := find("image_key") or next(others, None)) is None:
        raise InputError(f"{path}: expected {prefix}{place}/image_key, got none")
    kinds = _for_each_frame(keys, frames.shape[0])
    if (control := find("image_key_control")) is not None:  # ESRF marks alignment frames there
        kinds = np.where(_for_each_frame(control, len(kinds)) < 0, -1, kinds)
    views = np.flatnonzero(kinds == _PROJECTION)
    if not len(views):
        raise InputError(f"{path}: expected projections, got no frame whose image_key is 0")

    form = "NXtomo" if place in _PLACES else "NeXus"
    found = Recording(form, frames.take(views), angle_unit="degrees", layout="projections")
    found.files += hdf5.sources(find("data"))
    sizes = (f"{group}/x_pixel_size" for group in ("sample", place, _PLACES[0]))
    found.values |= first_pixel(entry, *dict.fromkeys(sizes))
    if "delta_beta" in source.options:
        distances = "sample/propagation_distance", f"{place}/distance", f"{_PLACES[0]}/distance"
        found.values |= for_phase(entry, _ENERGIES, list(dict.fromkeys(distances)))
    for field, kind in (("flat", _FLAT), ("dark", _DARK)):
        if (kinds == kind).any():
            found.values[field] = frames.take(np.flatnonzero(kinds == kind))
    if form == "NeXus":
        counts = (np.count_nonzero(kinds == kind) for kind in (_PROJECTION, _FLAT, _DARK))
        log.info("%s: took %d projections, %d flats and %d darks from %s", path, *counts, place)
    if (rotation := find("rotation_angle") or _stage(entry, len(kinds), views)) is not None:
        angles = small(hdf5.lazy(rotation)).ravel()
        found.values["angles"] = angles[views] if len(angles) == len(kinds) else angles
        found.angle_unit = angle_unit(unit_of(rotation)) or "degrees"
        found.files += hdf5.sources(rotation)
    found.mirrored = _mirrored(entry, place)
    found.axes = _axes(find("x_rotation_axis_pixel_position"), frames.shape[-1])
    return found


def _entries(datasets: Mapping[str, Any]) -> list[str]:
    """The groups that hold a scan, those in NXtomo if there are any. The root is the empty name."""
    ends = [f"/{place}/image_key" for place in _PLACES] + ["/sample/rotation_angle"]
    paths = [f"/{path}" for path in datasets]
    found = [path.removesuffix(end) for end in ends for path in paths if path.endswith(end)]
    found = found or [match[1] for path in paths if (match := _KEY.fullmatch(path))]
    return list(dict.fromkeys(name[1:] for name in found))


def _detector(entry: Mapping[str, Any]) -> str | None:
    """The group with the frames: NXtomo's, or else the instrument's largest."""
    for place in _PLACES:
        if f"{place}/data" in entry and entry[f"{place}/data"].ndim in (2, 3):
            return place
    stacks = [p for p in entry if re.fullmatch("instrument/[^/]+/data", p) and entry[p].ndim == 3]
    return max(stacks, key=lambda p: entry[p].size).removesuffix("/data") if stacks else None


def _stage(entry: Mapping[str, Any], frames: int, views: np.ndarray) -> Any:
    """Of the motors that are named like a rotation, the one that turns furthest."""
    spans = {}
    for path, dataset in entry.items():
        fits = dataset.shape in ((frames,), views.shape) and dataset.dtype.kind in "iuf"
        if fits and _STAGE.search(path):
            values = small(hdf5.lazy(dataset)).astype(float)
            spans[path] = np.ptp(values[views] if len(values) == frames else values)
    widest = max((span for span in spans.values() if span > 0.5), default=np.inf)
    moving = [path for path, span in spans.items() if span > 0.9 * widest]
    if not moving:
        return None
    path = min(moving, key=lambda path: bool(_DEMAND.search(path)))
    log.info("the angles are taken from %s; --angles changes that", path)
    return entry[path]


def _mirrored(entry: Mapping[str, Any], place: str) -> tuple[str, ...]:
    """From two flags in older files, and from half turns of the detector in newer ones."""
    flips: set[str] = set()
    turns: dict[str, bool] = {}
    for flag, axis in (("x_flipped", "channels"), ("y_flipped", "slices")):
        if (dataset := entry.get(f"{place}/{flag}")) is not None:
            words = hdf5.text(small(hdf5.lazy(dataset))).lower()
            flips |= {axis} if words.startswith(("true", "1")) else set()
    for path, dataset in entry.items():
        rotates = path.startswith(f"{place}/transformations/") and dataset.size == 1
        if rotates and hdf5.attribute(dataset, "transformation_type") == "rotation":
            angle = checks.number(dataset.name, small(hdf5.lazy(dataset)))
            angle = np.degrees(angle) if angle_unit(unit_of(dataset)) == "radians" else angle
            about = "xyz"[np.argmax(np.abs(dataset.attrs.get("vector", 0)))]
            turns[about] = turns.get(about, False) ^ (abs(angle % 360 - 180) < 1)
            owner = dataset.parent.parent.parent.parent.attrs
    # NeXus has y up and z along the beam. ESRF's files before version 2 have z up, and x along it.
    effects = {"x": {"slices"}, "y": {"channels"}, "z": {"slices", "channels"}}
    if turns and float(owner.get("version", 1 if {*turns} == {"y", "z"} else 2)) < 2:
        effects = {"x": effects["z"], "y": effects["x"], "z": effects["y"]}
    for about in (about for about, turned in turns.items() if turned):
        flips ^= effects[about]
    if flips:
        log.info("the detector's %s are flipped, and are flipped back", " and ".join(sorted(flips)))
    return tuple(sorted(flips))


def _axes(dataset: Any, channels: int) -> list[float]:
    """Writers count from the detector's first channel, from its middle, or from its other end."""
    stored = np.zeros(0) if dataset is None else small(hdf5.lazy(dataset)).ravel()
    if stored.dtype.kind not in "iuf" or not stored.size or not stored[0]:  # 0 is a placeholder
        return []
    place, middle = float(stored[0]), (channels - 1) / 2
    return [place, middle + place, middle - place, 2 * middle - place]


def _for_each_frame(dataset: Any, count: int) -> np.ndarray:
    values = hdf5.lazy(dataset)
    if values.size != count:
        raise InputError(
            f"{values.name}: expected {count} values, one for each frame, got {values.size}"
        )
    return checks.array(values.name, small(values), np.float64).ravel()
