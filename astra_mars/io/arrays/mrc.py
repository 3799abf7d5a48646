"""MRC images and stacks, as (sections, rows, columns) in the order of the file."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import require
from .lazy import Lazy, damaged, raw

_ANGSTROM = 1e-7  # mm


def open_mrc(path: Path) -> Lazy:
    utils, header = require("mrcfile.utils", "mrc", path), _header(path)
    dtype = utils.data_dtype_from_header(header)
    if dtype == np.int8 and header.dmax > 127:  # older programs wrote unsigned bytes in this mode
        dtype = np.dtype(np.uint8)
    shape = int(header.nz), int(header.ny), int(header.nx)
    if min(shape) < 1 or header.nsymbt < 0:
        raise damaged(path, f"its header gives the shape {shape}")
    return raw(path, header.nbytes + int(header.nsymbt), shape, dtype)


def pixel_size(path: Path) -> tuple[float, float] | None:
    """A pixel's width and height in mm. Writers that know none put 0 or 1 angstrom."""
    header = _header(path)
    cells = (header.cella.x, header.mx), (header.cella.y, header.my)
    width, height = (float(f"{length / max(int(count), 1):.6g}") for length, count in cells)
    if width == 1 or not 0 < width < math.inf:
        return None
    return width * _ANGSTROM, (height if 0 < height < math.inf else width) * _ANGSTROM


def _header(path: Path) -> Any:
    mrcfile = require("mrcfile", "mrc", path)
    # Many microscopes leave out the marks that a strict reading asks for.
    with (
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        mrcfile.mrcfile.MrcFile(path, permissive=True, header_only=True) as file,
    ):
        return file.header
