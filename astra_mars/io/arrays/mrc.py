"""MRC images and stacks, as (sections, rows, columns) in the order of the file."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import require
from .lazy import Lazy, damaged, raw

_ANGSTROM = 1e-7  # mm
_FEI_TABLE = 1024, 32  # sections, and numbers for each
_FEI_TILT, _FEI_PIXEL = 0, 11  # in degrees, and in metres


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
    if width != 1 and 0 < width < math.inf:
        return width * _ANGSTROM, (height if 0 < height < math.inf else width) * _ANGSTROM
    if (records := _fei_records(path)) is not None and 0 < records[0, _FEI_PIXEL] < 1e-3:
        return (float(f"{1000 * records[0, _FEI_PIXEL]:.6g}"),) * 2
    return None


def tilt_angles(path: Path) -> np.ndarray | None:
    """In degrees, if the header holds them."""
    records = _fei_records(path)
    return records[:, _FEI_TILT] if records is not None and np.ptp(records[:, _FEI_TILT]) else None


def _fei_records(path: Path) -> np.ndarray | None:
    """The numbers that FEI's older microscopes write for each section, after the main header."""
    header = _header(path)
    if header.nsymbt != 4 * math.prod(_FEI_TABLE) or header.exttyp or header.nz > _FEI_TABLE[0]:
        return None
    table = np.fromfile(path, "<f4", math.prod(_FEI_TABLE), offset=header.nbytes)
    return table.reshape(_FEI_TABLE)[: header.nz].astype(float)


def _header(path: Path) -> Any:
    mrcfile = require("mrcfile", "mrc", path)
    # Many microscopes leave out the marks that a strict reading asks for.
    with (
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        mrcfile.mrcfile.MrcFile(path, permissive=True, header_only=True) as file,
    ):
        return file.header
