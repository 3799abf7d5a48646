"""What every image reader gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.geometry import MAX_SIDE
from ...errors import InputError


class NotAnImage(InputError):
    """A file of another kind. In a folder it is skipped; a damaged image is not."""


@dataclass(frozen=True)
class ImageFile:
    """The slices of an open file, read one at a time, and what its header says of them."""

    count: int
    read: Callable[[int], np.ndarray]
    unit: str | None = None
    pixel: float | None = None


def check_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without its axes of length 1, if that is an image or a stack of them."""
    kept = tuple(n for n in shape if n != 1)
    if len(kept) not in (2, 3) or not math.prod(kept):
        raise NotAnImage(f"expected an image or a stack of them, got shape {shape}")
    if max(kept[-2:]) > MAX_SIDE:
        raise InputError(f"expected at most {MAX_SIDE} pixels a side, got shape {shape}")
    return kept
