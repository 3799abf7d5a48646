"""Images in general formats: TIFF, PNG, NumPy, MATLAB, HDF5 and MRC."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Lazy, format_of, main_array, open_arrays
from ...arrays.mrc import pixel_size
from ...units import in_millimetres
from ..image_file import ImageFile, check_shape
from .hdf5 import is_ours

log = logging.getLogger(__name__)


@contextlib.contextmanager
def open_array(path: Path) -> Iterator[ImageFile]:
    with contextlib.ExitStack() as closing:
        arrays, kind = open_arrays(path, closing), format_of(path)
        name = main_array(path, arrays, 2, "save the image on its own")
        values = arrays[name].reshape(*check_shape(arrays[name].shape))
        stated = _HEADERS[kind](path) if kind in _HEADERS else {}
        if values.ndim == 2:
            values = values.reshape(1, *values.shape)
        elif not stated and kind != "TIFF" and _slices_last(values, kind):
            log.info("%s: the last of its axes %s is taken to count slices", path, values.shape)
            values = values.transpose(2, 0, 1)
        check_shape(values.shape)
        values = values.flip(1) if stated.pop("rows_reversed", False) else values
        low, step = stated.pop("scale", (0, 1))

        def read(index: int) -> np.ndarray:
            return low + step * values.part(index, index + 1)[0]

        yield ImageFile(values.shape[0], read, **stated)


def _slices_last(values: Lazy, kind: str) -> bool:
    """Images are mostly square. Failing that, each language has its custom."""
    first, middle, last = values.shape
    return first == middle if (first == middle) != (middle == last) else kind == "MATLAB"


def _tiff_header(path: Path) -> dict[str, Any]:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page, notes = tiff.pages.first, tiff.imagej_metadata or {}
        across = page.resolution[0]
        if page.software.startswith("astra-mars"):
            return {
                "unit": "attenuation",
                "pixel": 1 / across,
                "scale": (float(notes.get("c0", 0)), float(notes.get("c1", 1))),
                "rows_reversed": notes.get("rows_reversed", False),
            }
        # A resolution in inches is for printing, and says nothing of the object.
        scale = in_millimetres(notes.get("unit", "cm" if page.resolutionunit == 3 else None))
    return {"pixel": scale / across if scale and across else None}


def _hdf5_header(path: Path) -> dict[str, Any]:
    import h5py

    with h5py.File(path) as file:
        if not is_ours(file):
            return {}
        return {"pixel": float(file["image"].attrs["voxel"][2]), "unit": "attenuation"}


def _mrc_header(path: Path) -> dict[str, Any]:
    return {"pixel": (pixel_size(path) or [None])[0]}


_HEADERS = {"TIFF": _tiff_header, "HDF5": _hdf5_header, "MRC": _mrc_header}


OPENERS = dict.fromkeys(
    (".tif", ".tiff", ".png", ".npy", ".mat", ".h5", ".hdf5", ".mrc", ".rec"), open_array
)
