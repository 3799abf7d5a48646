"""The matched pair of cone-beam projectors for the CPU, where ASTRA has none."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.geometry import Geometry
from ...runtime import simd
from ...runtime.threads import Workers
from . import kernel
from .footprints import Sheets, boxes, slant
from .roll import Resampler, upright

_TILE = 32  # columns of voxels a side, for one task of the adjoint
_VIEWS = 12  # for one task of the forward projection


class ConeOperator:
    """From (slices, rows, columns) to (rows, views, channels), in the geometry's unit of length."""

    name = "footprint"

    def __init__(self, geometry: Geometry, workers: Workers, width: int | None = None) -> None:
        self.size = geometry.slices, *geometry.size
        self.shape = geometry.rows, *geometry.shape
        self._workers, self._lanes = workers, simd.token(width := width or simd.native_width())
        g = upright(geometry).in_pixels()
        self._roll = Resampler(upright(geometry), geometry) if geometry.roll else None
        self._gains = (slant(g) * np.float32(geometry.pixel)).T.copy()
        self._turns = np.stack([np.sin(g.angles), np.cos(g.angles)], 1).astype(np.float32)

        sheets = Sheets.of(g)
        matrices = [boxes(g, sheets, sheet) for sheet in range(sheets.count)]
        self._to_rows = kernel.bands(matrices, width)
        self._to_slices = kernel.bands([matrix.T for matrix in matrices], width)
        spans = [(m.col[0] // width, m.col[-1] // width + 1) if m.nnz else (0, 0) for m in matrices]
        (near, far), axis = g.distances, g.channels / 2 - g.offset
        self._scanner = kernel.Scanner._make(
            [
                *np.array(
                    [near, far / g.pitch, axis, g.aspect, sheets.front, sheets.thickness], "f4"
                ),
                g.channels,
                width * self._to_rows.vectors,
                width * self._to_slices.vectors,
                width * np.array(spans, np.int64),
            ]
        )
        down, across = (range(0, n, _TILE) for n in g.size)
        self._tiles = [np.s_[..., i : i + _TILE, j : j + _TILE] for i in down for j in across]
        x, y = np.meshgrid(*(along.astype(np.float32) for along in g.pixel_centres()))
        self._x, self._y = (np.concatenate([a[t].ravel() for t in self._tiles]) for a in (x, y))
        self._bounds = np.cumsum([0, *(x[tile].size for tile in self._tiles)])

    def forward(self, image: np.ndarray) -> np.ndarray:
        columns = simd.aligned_zeros(len(self._x), self._scanner.height)
        readings = np.empty(self.shape, np.float32)

        def pack(k: int) -> None:
            tile = image[self._tiles[k]].reshape(self.size[0], -1)
            columns[self._bounds[k] : self._bounds[k + 1], : self.size[0]] = tile.T

        def project(part: slice) -> None:
            flat, views = self._views(len(self._turns[part]))
            places = self._x, self._y, self._bounds, self._turns[part]
            self._run(True, columns, flat, places, self._to_rows)
            views = (views * self._gains).transpose(2, 0, 1)
            readings[:, part] = self._roll(views) if self._roll else views

        self._workers.map(pack, range(len(self._tiles)))
        self._workers.map(project, self._parts())
        return readings

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        flat, views = self._views(self.shape[1])
        image = np.empty(self.size, np.float32)

        def pack(part: slice) -> None:
            given = self._roll.adjoint(sinogram[:, part]) if self._roll else sinogram[:, part]
            views[part] = given.transpose(1, 2, 0)
            views[part] *= self._gains

        def smear(k: int) -> None:
            begin, end = self._bounds[k : k + 2]
            columns = simd.aligned_zeros(end - begin, self._scanner.height)
            places = self._x[begin:end], self._y[begin:end], np.array([0, end - begin]), self._turns
            self._run(False, columns, flat, places, self._to_slices)
            tile = image[self._tiles[k]]
            tile[...] = columns[:, : self.size[0]].T.reshape(tile.shape)

        self._workers.map(pack, self._parts())
        self._workers.map(smear, range(len(self._tiles)))
        return image

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, "ConeOperator"]]:
        rows, views, channels = self.shape
        parts = [(np.arange(i, views, count), copy.copy(self)) for i in range(min(count, views))]
        for chosen, part in parts:
            part._turns, part.shape = self._turns[chosen], (rows, len(chosen), channels)
        return parts

    def _parts(self) -> list[slice]:
        return [slice(view, view + _VIEWS) for view in range(0, self.shape[1], _VIEWS)]

    def _views(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Zeros as the kernel has them, and the (views, channels, rows) among them that count."""
        channels, rows = self._gains.shape
        shape = count, channels + kernel.SPARE, self._scanner.rows
        flat = simd.aligned_zeros(int(np.prod(shape)) + 2 * kernel.EDGE)
        return flat, flat[kernel.EDGE : -kernel.EDGE].reshape(shape)[:, :channels, :rows]

    def _run(self, forward: bool, columns: Any, views: Any, places: Any, bands: Any) -> None:
        kernel.project(forward, columns.ravel(), views, *places, self._scanner, bands, self._lanes)
