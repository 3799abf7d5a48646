"""Small filters along one axis of the readings, on the host or on the GPU."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..runtime.device import Array, namespace, on_gpu
from ..runtime.launch import Table, launch, read


class Banded:
    """A sparse matrix with a few entries a row, applied along `axis`."""

    def __init__(self, matrix: Any, axis: int = -1) -> None:
        self._matrix = matrix = scipy.sparse.csr_array(matrix, dtype=np.float32)
        parts = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        self._axis, self._tables = axis, [Table(part) for part in parts]
        self._idle = matrix.nnz == matrix.shape[1] == matrix.shape[0] == sum(matrix.diagonal() == 1)

    def __call__(self, values: Array) -> Array:
        if self._idle:
            return values
        (rows, columns), axis = self._matrix.shape, self._axis % values.ndim
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        if not on_gpu(values):
            lines = self._matrix @ np.moveaxis(values, axis, 0).reshape(columns, -1)
            return np.moveaxis(lines.reshape(rows, *before, *after), 0, axis).copy()
        out = namespace(values).empty((*before, rows, *after), dtype=values.dtype)
        tables = (table.beside(values) for table in self._tables)
        source = read(__package__, "banded.cu")
        launch(source, out.size, rows, columns, math.prod(after), *tables, values, out)
        return out


def tent(cells: int, reach: float) -> Any:
    """The blur by a triangle that falls to zero `reach` cells from its peak. It is symmetric."""
    lags = np.arange(1 - (most := min(math.ceil(reach - 1e-6), cells)), most)
    taps = 1 - np.abs(lags) / reach
    return scipy.sparse.diags_array(taps / taps.sum(), offsets=lags, shape=(cells, cells))


def sharpening(cells: int, variance: float) -> Any:
    """Three taps that undo a blur of this variance, in cells squared. It is symmetric."""
    if variance <= 0 or (lag := math.ceil(2 * math.sqrt(variance))) >= cells:
        return scipy.sparse.eye_array(cells)
    side = variance / 2 / lag**2
    return _mirrored(cells, np.array([-lag, 0, lag]), np.array([-side, 1 + 2 * side, -side]))


def box(cells: int, width: float) -> Any:
    """What makes a linear interpolation between cells about their mean over `width` of them."""
    width = max(width - 0.5, 1)  # interpolation does some of the blurring
    lags = np.arange(-(most := min(math.ceil(width / 2 - 0.501), cells - 1)), most + 1)
    taps = np.minimum(width / 2 + 0.5 - np.abs(lags), 1)
    return _mirrored(cells, lags, taps / taps.sum())


def _mirrored(cells: int, lags: np.ndarray, taps: np.ndarray) -> Any:
    """A convolution with mirrored ends, as the detector may end inside the object."""
    rows, reach = np.arange(cells).repeat(len(lags)), lags.max()
    columns = np.pad(np.arange(cells), reach, "symmetric")[rows + reach + np.tile(lags, cells)]
    return scipy.sparse.csr_array((np.tile(taps, cells), (rows, columns)), (cells, cells))
