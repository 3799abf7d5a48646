"""The footprints of `footprints.py`, compiled, with z in the vector's lanes and no gathers.

Work goes by tiles of voxel columns, which stay in the cache for many views. A sheet's columns are
summed into a *shadow*, (channels, slices), by whole vectors. Its boxes are then a banded matrix,
the same for every channel and view, which is applied diagonal by diagonal with shifted loads.

Arrays are flat. A volume is (columns, height) and a view is (channels + SPARE, rows), with the last
axis padded to whole vectors. What shifted loads read has `EDGE` more floats at each end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...runtime.jit import inlined, kernel
from ...runtime.simd import aligned_zeros, fma, item, load, splat, store

EDGE = 16
SPARE = 6  # channels: footprints go by threes, and the banded matrix by fours


class Bands(NamedTuple):
    """A banded matrix for each sheet. For each vector of its result, these say where the
    `diagonals` begin and end (`bounds`), and where in the source the first applies (`shifts`)."""

    diagonals: np.ndarray
    bounds: np.ndarray
    shifts: np.ndarray
    vectors: int


def bands(matrices: Sequence[scipy.sparse.coo_array], width: int) -> Bands:
    vectors = -(-matrices[0].shape[0] // width)
    vector = np.concatenate([k * vectors + m.row // width for k, m in enumerate(matrices)])
    lane = np.concatenate([m.row % width for m in matrices])
    shift = np.concatenate([m.col for m in matrices]) - lane
    first, last = (np.full(len(matrices) * vectors, end) for end in (2**30, -width))
    np.minimum.at(first, vector, shift)
    np.maximum.at(last, vector, shift)
    bounds = np.append(0, np.cumsum((last + 1 - first).clip(0)))
    diagonals = aligned_zeros(bounds[-1], width)
    values = np.concatenate([m.data for m in matrices])
    diagonals[bounds[vector] + shift - first[vector], lane] = values
    return Bands(diagonals.ravel(), bounds, first, vectors)


class Scanner(NamedTuple):
    """The numbers of a geometry and its sheets. `spans` are the slices that each sheet needs."""

    near: np.float32
    focus: np.float32  # source to detector, in channels
    axis: np.float32  # from the detector's first edge, in channels
    aspect: np.float32
    front: np.float32
    thickness: np.float32
    channels: int
    rows: int  # padded
    height: int  # slices, padded
    spans: np.ndarray


@kernel
def project(
    forward: bool,
    volume: Any,
    views: Any,
    x: Any,
    y: Any,
    tiles: Any,
    turns: Any,
    scanner: Any,
    boxes: Any,
    lanes: Any,
) -> None:
    """Add A `volume` to `views`, or else A' `views` to `volume`.

    `x` and `y` place the columns, `tiles` bounds each tile's, and `turns` has each sine and cosine.
    """
    height, rows, most = scanner.height, scanner.rows, np.diff(tiles).max()
    room = scanner.channels + SPARE
    raw = np.zeros(room * height + 3 * EDGE, np.float32)
    shadow = raw[-np.intp(raw.ctypes.data) % 64 // 4 :]
    chords = np.empty((room, most), np.float32)
    shapes, places = np.empty((4, most), np.float32), np.empty((3, most), np.int32)
    lists, following = np.empty((len(scanner.spans), 3), np.int32), np.empty(most, np.int32)
    first, count, flat = places[0], places[1], chords.ravel()

    for tile in range(len(tiles) - 1):
        begin, end = tiles[tile], tiles[tile + 1]
        for view in range(len(turns)):
            _place(x[begin:end], y[begin:end], turns[view], scanner, shapes, places)
            nearest, farthest, widest = _sort(end - begin, places, lists, following)
            _chords(end - begin, widest, shapes, chords)
            for sheet in range(nearest, farthest + 1):
                column, low, high = lists[sheet, 0], lists[sheet, 1], lists[sheet, 2]
                bottom, top = scanner.spans[sheet, 0], scanner.spans[sheet, 1]
                if column < 0 or bottom == top:
                    continue
                at, n = EDGE + (view * room + low) * rows, high - low + 2
                if not forward:
                    _band(boxes, sheet, n, views, at, rows, shadow, EDGE, height, lanes)
                while column >= 0:
                    voxel = (begin + column) * height
                    for tap in range(0, item(count, column), 3):
                        cell = EDGE + (item(first, column) - low + tap) * height
                        a = splat(item(flat, tap * most + column), lanes)
                        b = splat(item(flat, (tap + 1) * most + column), lanes)
                        c = splat(item(flat, (tap + 2) * most + column), lanes)
                        if forward:
                            for z in range(bottom, top, len(lanes)):
                                value = load(volume, voxel + z, lanes)
                                _add(shadow, cell + z, a, value, lanes)
                                _add(shadow, cell + height + z, b, value, lanes)
                                _add(shadow, cell + 2 * height + z, c, value, lanes)
                        else:
                            for z in range(bottom, top, len(lanes)):
                                value = load(volume, voxel + z, lanes)
                                value = fma(a, load(shadow, cell + z, lanes), value)
                                value = fma(b, load(shadow, cell + height + z, lanes), value)
                                value = fma(c, load(shadow, cell + 2 * height + z, lanes), value)
                                store(volume, voxel + z, value)
                    column = item(following, column)
                if forward:
                    _band(boxes, sheet, n, shadow, EDGE, height, views, at, rows, lanes)
                for z in range(EDGE, EDGE + (n + 3) * height, len(lanes)):
                    store(shadow, z, splat(np.float32(0), lanes))


@inlined
def _add(array: Any, index: int, a: Any, b: Any, lanes: Any) -> None:
    store(array, index, fma(a, b, load(array, index, lanes)))


@inlined
def _place(x: Any, y: Any, turn: Any, scanner: Any, shapes: Any, places: Any) -> None:
    """Each column's trapezoid; and its first channel, number of channels, and sheet."""
    sin, cos = turn[0], turn[1]
    zero, half, one, tiny = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-6)
    channels, per_depth = np.float32(scanner.channels), one / scanner.thickness
    for k in range(len(x)):
        depth = scanner.near - x[k] * sin + y[k] * cos
        inverse = one / max(depth, scanner.front)
        zoom, tangent = scanner.focus * inverse, (x[k] * cos + y[k] * sin) * inverse
        a = abs(cos + tangent * sin) * zoom
        b = abs(sin - tangent * cos) * zoom * scanner.aspect
        left = tangent * scanner.focus + scanner.axis - (a + b) * half
        first = np.floor(min(max(left, zero), channels))
        last = np.ceil(min(max(left + a + b, zero), channels))
        shapes[0, k], shapes[1, k], shapes[2, k] = first - left, max(min(a, b), tiny), max(a, b)
        shapes[3, k] = scanner.aspect * zoom * np.sqrt(one + tangent * tangent)
        places[0, k] = np.int32(first)
        places[1, k] = np.int32(last - first if depth >= scanner.front else zero)
        places[2, k] = np.int32((depth - scanner.front) * per_depth)


@inlined
def _sort(columns: int, places: Any, lists: Any, following: Any) -> tuple[int, int, int]:
    """Chain the columns of each sheet. `lists` gets its first column, and its range of channels."""
    nearest, farthest, widest = len(lists), -1, 0
    for k in range(columns):
        nearest, farthest = min(nearest, places[2, k]), max(farthest, places[2, k])
        widest = max(widest, places[1, k])
    nearest = max(nearest, 0)
    for sheet in range(nearest, farthest + 1):
        lists[sheet, 0], lists[sheet, 1], lists[sheet, 2] = -1, 2**30, 0
    for k in range(columns):
        if places[1, k]:
            own = np.uint32(places[2, k])
            following[k], lists[own, 0] = lists[own, 0], k
            lists[own, 1] = min(lists[own, 1], places[0, k])
            lists[own, 2] = max(lists[own, 2], places[0, k] + places[1, k])
    return nearest, farthest, widest


@inlined
def _chords(columns: int, widest: int, shapes: Any, chords: Any) -> None:
    """Each trapezoid's area within each of its channels."""
    for tap in range(0, widest, 3):
        for k in range(columns):
            s, short, long = shapes[0, k] + np.float32(tap), shapes[1, k], shapes[2, k]
            bend, gain = np.float32(0.5) / short, shapes[3, k] / long
            a = _passed(s, short, long, bend)
            b = _passed(s + np.float32(1), short, long, bend)
            c = _passed(s + np.float32(2), short, long, bend)
            d = _passed(s + np.float32(3), short, long, bend)
            chords[tap, k], chords[tap + 1, k] = gain * (b - a), gain * (c - b)
            chords[tap + 2, k] = gain * (d - c)


@inlined
def _passed(s: Any, short: Any, long: Any, bend: Any) -> Any:
    zero = np.float32(0)
    rise, fall = min(max(s, zero), short), min(max(s - long, zero), short)
    return (rise * rise - fall * fall) * bend + min(max(s - short, zero), long)


@inlined
def _band(
    boxes: Any,
    sheet: int,
    channels: int,
    source: Any,
    start: int,
    step: int,
    target: Any,
    to: int,
    stride: int,
    lanes: Any,
) -> None:
    """Add a sheet's banded matrix times `source` to `target`, for four channels at a time."""
    diagonals, bounds, shifts, vectors = boxes
    for channel in range(0, channels, 4):
        for vector in range(vectors):
            entry = sheet * vectors + vector
            at = start + channel * step + item(shifts, entry)
            out = to + channel * stride + vector * len(lanes)
            a, b = load(target, out, lanes), load(target, out + stride, lanes)
            c, d = load(target, out + 2 * stride, lanes), load(target, out + 3 * stride, lanes)
            for diagonal in range(item(bounds, entry), item(bounds, entry + 1)):
                shares = load(diagonals, diagonal * len(lanes), lanes)
                a = fma(shares, load(source, at, lanes), a)
                b = fma(shares, load(source, at + step, lanes), b)
                c = fma(shares, load(source, at + 2 * step, lanes), c)
                d = fma(shares, load(source, at + 3 * step, lanes), d)
                at += 1
            store(target, out, a)
            store(target, out + stride, b)
            store(target, out + 2 * stride, c)
            store(target, out + 3 * stride, d)
