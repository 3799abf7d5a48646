"""Dead and lost readings, which must be found before a bin hides them."""

import numpy as np

from ..readings.binning import Kind
from .dead_pixels import find_faults
from .raw import RawSlice

_BLACK = 1e-3  # of the brightest reading; the search is slow, so only such readings set it off


def good_readings(raw: RawSlice, kind: Kind) -> np.ndarray | None:
    """Which readings of a detector row may go into a bin; None if all may."""
    plain = raw.without_dark()
    low, high = plain.readings.min(), plain.readings.max()
    masks = [values > 0 for values in (plain.incident, raw.weights) if values is not None]
    if not np.isfinite(high - low):
        masks.append(finite := np.isfinite(plain.readings))
        low = plain.readings.min(where=finite, initial=np.inf)
        high = plain.readings.max(where=finite, initial=-np.inf)
    if kind == "counts" and low < _BLACK * high:
        level = np.asarray(high) if plain.incident is None else plain.incident
        masks += [~mask for mask in find_faults(plain.trusted(), level).values()]
    elif kind == "logarithms" and low - high < np.log(_BLACK):
        masks += [~mask for mask in find_faults(plain.trusted(), None).values()]
    if not (masks := [mask for mask in masks if not mask.all()]):
        return None
    return np.logical_and.reduce([np.broadcast_to(mask, raw.readings.shape) for mask in masks])
