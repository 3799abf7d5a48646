"""Our HDF5 output: the image, its settings and the solver's history."""

from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError
from ..labelled import SOFTWARE, Labelled, to_json

FORMAT = "astra-mars image"
FORMAT_VERSION = 1

_STEP = np.dtype([("iteration", "<i4"), ("cost", "<f8"), ("change", "<f8"), ("seconds", "<f8")])


def is_ours(file: Any) -> bool:
    """Whether an open HDF5 file is an image of ours. A newer format is refused."""
    if str(file.attrs.get("format")) != FORMAT:
        return False
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"expected image format {FORMAT_VERSION} or older, got {version}; upgrade astra-mars"
        )
    return True


def write(image: Labelled, path: Path) -> None:
    import h5py

    # Through a Python file, a full disk raises a plain OSError and no lock is taken.
    with open(path, "wb+") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            software=SOFTWARE,
            settings=to_json(image.settings),
        )
        pixels = file.create_dataset("image", image.shape, "<f4")
        pixels.attrs.update(unit="attenuation", water=image.water, voxel=image.voxel)
        pixels.attrs["length_unit"] = image.geometry.length_unit
        x, y = image.geometry.pixel_centres()
        pixels.attrs.update(origin=(image.corner[0], y[0], x[0]), flipped=image.geometry.flipped)
        if image.history:
            file["history"] = np.array([tuple(step) for step in image.history], _STEP)
        for index, values in enumerate(image):
            pixels[index if image.stacked else ...] = values
