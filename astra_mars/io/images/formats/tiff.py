"""Float TIFF with its voxel size, as ImageJ reads it."""

import math
from pathlib import Path

from ..labelled import SOFTWARE, Labelled, to_json

_CLASSIC_LIMIT = 4e9  # bytes; past it ImageJ keeps one directory for all of the slices


def write(image: Labelled, path: Path) -> None:
    import tifffile

    spacing, height, width = image.voxel
    tifffile.imwrite(
        path,
        iter(image),
        shape=image.shape,
        dtype="<f4",
        byteorder="<",
        imagej=True,
        truncate=4 * math.prod(image.shape) > _CLASSIC_LIMIT,
        resolution=(1 / width, 1 / height),
        software=SOFTWARE,
        metadata={
            "axes": "ZYX" if image.stacked else "YX",
            "unit": image.geometry.length_unit,
            "spacing": spacing,
            "Info": to_json(image.settings),
        },
    )
