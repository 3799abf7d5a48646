"""NumPy's format: float32 attenuation and nothing else."""

import io
from pathlib import Path

import numpy as np

from ..labelled import Labelled


def header(shape: tuple[int, ...]) -> bytes:
    """What stands before the pixels."""
    buffer = io.BytesIO()
    fields = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


def write(image: Labelled, path: Path) -> None:
    with open(path, "wb") as file:
        file.write(header(image.shape))
        for values in image:
            file.write(values.data)
