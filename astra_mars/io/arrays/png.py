"""Grey PNG images of 8 or 16 bits, as (rows, columns)."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from .lazy import Box, Lazy

_GREY = {"1": np.bool_, "L": np.uint8, "I": np.int32, "I;16": np.uint16}  # by Pillow's mode


class InColour(InputError):
    """An image has several different values for each pixel."""


def open_png(path: Path) -> Lazy:
    from PIL import Image

    with Image.open(path, formats=["PNG"]) as picture:
        shape, mode = (picture.height, picture.width), picture.mode

    def fetch(box: Box) -> np.ndarray:
        with Image.open(path, formats=["PNG"]) as picture:
            if mode in _GREY:
                return np.asarray(picture)[box]
            values = np.asarray(picture.convert("RGB"))
        if np.ptp(values, axis=2).any():
            raise InColour(f"{path}: expected a grey image, got one in colour; save it in grey")
        return values[..., 0][box]

    return Lazy(str(path), shape, np.dtype(_GREY.get(mode, np.uint8)), fetch, grain=shape)
