"""A whole scan in memory."""

import warnings
from typing import Any

import numpy as np

from ...core.scan import Scan
from ...errors import MarsWarning
from ...runtime.files import PathLike
from ..arrays.lazy import check_bytes
from .opening import open_scan
from .stack import NoReadings


def load_scan(path: PathLike, **overrides: Any) -> Scan:
    """Read a scan, correct it, and complete its geometry. `docs/formats.md` has the details.

    Args:
        path: `.npz`, `.npy`, `.mat`, Data Exchange or NeXus HDF5, TIFF, MRC, a folder of TIFFs, or
            a lab scanner's `.xtekct`, `.log` or `.pca`.
        overrides: the command line's scan options, with underscores: `angles`, `beam`, `pitch`,
            `axis`, `size`, `pixel`, `flat`, `dark`, `bin` and so on. An array can stand wherever
            a file can, and `geometry` is a TOML file of the same keys, or a `Geometry`.
    """
    with open_scan(path, **overrides) as stack:
        if len(stack) == 1:
            return stack[0].replace(corrections=stack.corrections())
        shape = (len(stack), *stack.geometry.shape)
        check_bytes(path, 4 * shape[0] * shape[1] * shape[2])
        readings = np.full(shape, np.nan, np.float32)
        companions: dict[str, dict[int, np.ndarray]] = {
            "incident": {},
            "weights": {},
            "stripes": {},
        }
        scan = None
        for index in range(len(stack)):
            try:
                scan = stack[index]
            except NoReadings as error:
                if scan is None and index == len(stack) - 1:
                    raise
                warnings.warn(f"{error}; it is left as NaN", MarsWarning, stacklevel=2)
                continue
            readings[index] = scan.readings
            for name, parts in companions.items():
                if (part := getattr(scan, name)) is not None:
                    parts[index] = part
        assert scan is not None
        scan = scan.replace(corrections=stack.corrections())
    joined = {name: _joined(parts, len(readings)) for name, parts in companions.items() if parts}
    return scan.replace(**joined, **{"sinogram" if scan.counts is None else "counts": readings})


def _joined(parts: dict[int, np.ndarray], slices: int) -> np.ndarray:
    """One array for the stack, as small as its slices allow."""
    first = next(iter(parts.values()))
    if all(np.array_equal(part, first, equal_nan=True) for part in parts.values()):
        return first
    return np.stack([np.atleast_2d(parts.get(index, first)) for index in range(slices)])
