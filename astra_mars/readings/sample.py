"""The search for the few slices that stand for a whole stack."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from .air import outline, shows_object

SIZE = 5  # slices in a sample: enough for a median
_HALVINGS = 8  # so 255 slices at most are tried, and that many only if the rest are air or damaged
_PATIENCE = 3  # slices tried for each that is wanted, once the object has been seen
_FAINT = 0.25  # of the best contrast; a slice with less holds too little of the object


def search(count: int, read: Callable[[int], np.ndarray], least: int) -> tuple[list[int], int]:
    """Look at the middle slice, then the quarters, and so on, until the object has been seen.

    Args:
        read: gives a slice's sinogram, with NaN where it is unusable, or raises an InputError.
        least: how many usable slices to look at in any case, unless few are usable.

    Returns:
        The usable slices, most contrast first; and how many of them hold much of the object.
    """
    shares = (k / 2**level for level in range(1, _HALVINGS + 1) for k in range(1, 2**level, 2))
    contrast: dict[int, float] = {}
    refusal, found = None, False
    for tried, index in enumerate(dict.fromkeys(int(share * count) for share in shares)):
        try:
            sinogram = read(index)
        except InputError as error:
            refusal = refusal or error
            continue
        if np.isfinite(sinogram).any():
            small = outline(sinogram)
            contrast[index] = float(small.std())
            found = found or shows_object(small)
        if found and (len(contrast) >= least or tried >= _PATIENCE * least):
            break
    if not contrast:
        raise refusal or InputError("expected usable readings, got none that is finite")
    best, *others = ranked = sorted(contrast, key=lambda index: -contrast[index])
    return ranked, 1 + sum(contrast[index] >= _FAINT * contrast[best] for index in others)
