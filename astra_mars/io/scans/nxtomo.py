"""NeXus NXtomo: one run of frames, which `image_key` sorts into projections, flats and darks."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...errors import InputError
from ..arrays import hdf5
from .beamline import first_pitch, unit_of
from .options import small
from .recording import Recording
from .units import angle_unit

log = logging.getLogger(__name__)

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # 3 is an invalid frame
_PLACES = ("instrument/detector", "data")  # the second holds links to the first


def entries(datasets: Mapping[str, Any]) -> list[str]:
    """The groups that hold a scan. The root is the empty name."""
    ends = [f"/{place}/image_key" for place in _PLACES] + ["/sample/rotation_angle"]
    paths = [f"/{path}" for path in datasets]
    found = (path.removesuffix(end)[1:] for end in ends for path in paths if path.endswith(end))
    return list(dict.fromkeys(found))


def read_nxtomo(path: Path, datasets: Mapping[str, Any], key: str | None) -> Recording:
    names = entries(datasets)
    name = checks.choice("key", key or names[0], names)
    if len(names) > 1 and not key:
        log.info("%s: reading %s; --key chooses among %s", path, name, ", ".join(names))
    prefix = f"{name}/" if name else ""
    entry = {k.removeprefix(prefix): v for k, v in datasets.items() if k.startswith(prefix)}

    def find(field: str) -> Any:
        paths = (f"{place}/{field}" for place in (*_PLACES, "sample"))
        return next((entry[path] for path in paths if path in entry), None)

    if (dataset := find("data")) is None or dataset.ndim not in (2, 3):
        raise InputError(
            f"{path}: expected frames in {prefix}instrument/detector/data, got none; "
            "if that is a link, copy the file that it points to as well"
        )
    frames = hdf5.lazy(dataset)
    if (keys := find("image_key")) is None:
        raise InputError(f"{path}: expected {prefix}instrument/detector/image_key, got none")
    kinds = _for_each_frame(keys, frames.shape[0])
    if (control := find("image_key_control")) is not None:  # ESRF marks alignment frames there
        kinds = np.where(_for_each_frame(control, len(kinds)) < 0, -1, kinds)
    views = np.flatnonzero(kinds == _PROJECTION)
    if not len(views):
        raise InputError(f"{path}: expected projections, got no frame whose image_key is 0")

    found = Recording("NXtomo", frames.take(views), angle_unit="degrees", layout="projections")
    found.files += hdf5.sources(dataset)
    found.values |= first_pitch(entry, "sample/x_pixel_size", "instrument/detector/x_pixel_size")
    for field, kind in (("flat", _FLAT), ("dark", _DARK)):
        if (kinds == kind).any():
            found.values[field] = frames.take(np.flatnonzero(kinds == kind))
    if (rotation := find("rotation_angle")) is not None:
        angles = small(hdf5.lazy(rotation)).ravel()
        found.values["angles"] = angles[views] if len(angles) == len(kinds) else angles
        found.angle_unit = angle_unit(unit_of(rotation)) or "degrees"
    if (axis := find("x_rotation_axis_pixel_position")) is not None:
        place = small(hdf5.lazy(axis)).ravel()
        if place.dtype.kind in "iuf" and place.size and place[0] > 0:  # 0 is a placeholder
            found.values["axis"] = place[0]
    return found


def _for_each_frame(dataset: Any, count: int) -> np.ndarray:
    values = hdf5.lazy(dataset)
    if values.size != count:
        raise InputError(f"{values.name}: expected {count} values, one a frame, got {values.size}")
    return checks.array(values.name, small(values), np.float64).ravel()
