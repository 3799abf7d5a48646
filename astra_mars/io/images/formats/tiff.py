"""TIFF with its voxel size, position and grey scale, as ImageJ reads them."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..grey_levels import GreyLevels, grey_levels
from ..labelled import SOFTWARE, Labelled, to_json

_CLASSIC_LIMIT = 4e9  # bytes of pixels; a classic TIFF cannot address more than 4 GiB in all


def write(image: Labelled, path: Path) -> None:
    """One file, with a page for each slice."""
    _write(image, image.unmirrored(), image.shape, 0, grey_levels(image), path)


def write_series(image: Labelled, folder: Path) -> None:
    """One file for each slice, all on the same grey scale."""
    assert image.names is not None
    levels = grey_levels(image)
    for index, values in enumerate(image.unmirrored()):
        name = image.names % (math.floor(image.start) + index)
        _write(image, [values], values.shape, index, levels, folder / name)


def is_ours(path: Path) -> bool:
    import tifffile

    try:
        with tifffile.TiffFile(path) as tiff:
            return str(tiff.pages.first.software).startswith("astra-mars")
    except (OSError, ValueError, IndexError):
        return False


def _write(
    image: Labelled,
    pages: Iterable[np.ndarray],
    shape: tuple[int, ...],
    first: int,
    levels: GreyLevels | None,
    path: Path,
) -> None:
    """Write `pages`, which start at slice `first` of the image."""
    import tifffile

    spacing, height, width = image.voxel
    z, y, x = (0 - np.divide(image.corner, image.voxel)).tolist()  # ImageJ's origin is in voxels
    notes: dict[str, Any] = {"unit": image.geometry.length_unit, "spacing": spacing}
    notes |= {"xorigin": x, "yorigin": y, "zorigin": z - first}
    if image.reverses_rows:
        notes["rows_reversed"] = True
    if levels:  # function 0 of ImageJ's calibrations is a straight line
        notes |= {"cf": 0, "c0": levels.low, "c1": levels.step, "vunit": f"1/{notes['unit']}"}
    dtype = levels.dtype if levels else np.dtype("<f4")
    tifffile.imwrite(
        path,
        map(levels.encode, pages) if levels else iter(pages),
        shape=shape,
        dtype=dtype,
        byteorder="<",
        bigtiff=dtype.itemsize * math.prod(shape) > _CLASSIC_LIMIT,
        photometric="minisblack",
        resolution=(1 / width, 1 / height),
        resolutionunit="none",
        software=SOFTWARE,
        description=tifffile.imagej_description(shape, axes="ZYX"[-len(shape) :], **notes),
        extratags=tifffile.imagej_metadata_tag({"Info": to_json(image.settings)}, "<"),
        metadata=None,
    )
