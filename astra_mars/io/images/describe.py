"""What `info` says of image files."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...intensities import UNITS
from .formats.dicom_in import is_dicom
from .load import find_files, load_images
from .settings import read_settings


def holds_images(path: Path) -> bool:
    """Whether a file or folder is plainly no scan: DICOM, PNG, or an output of ours."""
    if path.suffix.lower() == ".png" or _recorded(path):
        return True
    files = find_files([path])[:20]
    return any(map(_is_dicom, files)) or (
        path.is_dir() and bool(files) and all(map(_recorded, files))
    )


def describe_images(path: Path) -> dict[str, Any]:
    if settings := _recorded(path):  # a volume of ours may be large, and is not read
        return {"image": path, **settings}
    count, low, high = 0, np.inf, -np.inf
    kinds: dict[str, dict[str, None]] = {"size": {}, "pixel": {}, "unit": {}}
    for image in load_images(path):
        values, count = image.attenuation, count + 1
        low, high = min(low, values.min()), max(high, values.max())
        kinds["size"]["{} x {}".format(*values.shape)] = None
        kinds["pixel"][f"{image.pixel:g} mm" if image.pixel else "not given"] = None
        kinds["unit"][UNITS[image.unit]] = None
    rows = {name: ", ".join(values) for name, values in kinds.items()}
    return {"image": path, "slices": count, **rows, "attenuation": f"{low:.4g} to {high:.4g}"}


def _recorded(path: Path) -> dict[str, Any]:
    with contextlib.suppress(InputError):
        if "method" in (settings := read_settings(path)):
            return settings
    return {}


def _is_dicom(path: Path) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return path.suffix.lower() == ".dcm" or is_dicom(file.read(132))
    return False
