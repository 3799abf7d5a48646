"""The footprints of `footprints.py`, compiled, with z in the vector's lanes and no gathers.

Work goes by bricks, which stay in the cache for many views. A sheet's columns are summed into a
*shadow*, (channels, slices), by whole vectors. Its boxes are then a banded matrix, the same for
every channel, which is applied diagonal by diagonal with shifted loads.

Arrays are flat. A brick is (y, x, z) and a view is (channels + SPARE, rows), with the last axis
padded to whole vectors. What shifted loads read has `EDGE` more floats at each end.
"""

from typing import Any

import numpy as np

from ...core.cone import NEAREST
from ...runtime.jit import inlined, kernel
from ...runtime.simd import fma, if_above, item, load, prefetch, splat, store
from .footprints import STEP

EDGE = 16
SPARE = 3  # channels, as the banded matrix takes them by fours
_LINE = 16  # floats in a line of the cache
_AHEAD = 3  # columns by which their voxels are asked for before they are needed
_RAMP = np.arange(EDGE, dtype=np.float32)


@kernel
def project(
    forward: bool,
    bricks: Any,
    origins: Any,
    sides: Any,
    views: Any,
    panel: Any,
    sheets: Any,
    lanes: Any,
) -> None:
    """Add A `bricks` to `views`, or else A' `views` to `bricks`.

    `origins` has each brick's first voxel and its place in `bricks`. `panel` is the number of
    channels, of rows, and of rows with their padding.
    """
    (width, depth, height), (channels, rows, stride) = sides, panel
    count, last = width * depth, sheets.starts.shape[1] - 1
    raw = np.zeros((2 * channels + 2 * SPARE) * height + 3 * EDGE, np.float32)
    shadow = raw[-np.intp(raw.ctypes.data) % 64 // 4 :]
    chords, shapes = np.empty((channels + 3, count), np.float32), np.empty((5, count), np.float32)
    first, voxels = np.empty(count, np.int32), np.zeros(count + _AHEAD, np.int32)
    shares = np.empty((max(rows, height) + EDGE) * len(lanes), np.float32)

    for brick in range(len(origins)):
        x, y, z, place = origins[brick, 0], origins[brick, 1], origins[brick, 2], origins[brick, 3]
        for view in range(len(sheets.cameras)):
            camera, starts = sheets.cameras[view], sheets.starts[view]
            thick, taps = sheets.thickness[view, z // height], -1
            nx, ny = sheets.normals[view, 0], sheets.normals[view, 1]
            for step in range(0, last, thick):
                begin, end = starts[step], starts[min(step + thick, last)]
                middle = sheets.fronts[view] + (step + thick / 2) * STEP
                foot, scale = _rows(camera, x + nx * middle, y + ny * middle, z)
                if begin == end or foot >= rows or foot + scale * height <= 0:
                    continue
                if taps < 0:  # only now is it known that the view sees the brick
                    columns = sheets.columns[view]
                    taps = _place(camera, x, y, columns, sides, channels, shapes, first, voxels)
                    _chords(taps, shapes, chords)
                low, high = _range(first, begin, end)
                if low == channels or taps == 0:
                    continue
                at, n = EDGE + (view * (channels + SPARE) + low) * stride, high + taps - low
                n = min(n, channels - low)
                bottom, top = _vectors(-foot / scale, (rows - foot) / scale, height, lanes)
                lowest, highest = _vectors(foot, foot + scale * height, rows, lanes)
                on_panel, in_shadow = (views, at, stride), (shadow, EDGE, height)
                # The next view is much like this one. Each sheet asks for its share of that.
                for channel in range(n * step // last, n * (step + thick) // last):
                    line = at + (channels + SPARE + channel) * stride
                    for k in range(lowest, highest + _LINE, _LINE):
                        prefetch(views, line + k)
                if not forward:
                    boxes = foot, scale, 1.0, rows
                    _band(False, boxes, bottom, top, n, on_panel, in_shadow, shares, lanes)
                for tap in range(0, taps, 3):
                    flat, start = chords[tap:].ravel(), EDGE + (tap - low) * height
                    for column in range(begin, end):
                        voxel = place + item(voxels, column)
                        soon = place + item(voxels, column + _AHEAD)
                        cell = start + item(first, column) * height
                        a = splat(item(flat, column), lanes)
                        b = splat(item(flat, count + column), lanes)
                        c = splat(item(flat, 2 * count + column), lanes)
                        if forward:
                            for k in range(bottom, top, len(lanes)):
                                prefetch(bricks, soon + k)
                                value = load(bricks, voxel + k, lanes)
                                _add(shadow, cell + k, a, value, lanes)
                                _add(shadow, cell + height + k, b, value, lanes)
                                _add(shadow, cell + 2 * height + k, c, value, lanes)
                        else:
                            for k in range(bottom, top, len(lanes)):
                                prefetch(bricks, soon + k)
                                value = load(bricks, voxel + k, lanes)
                                value = fma(a, load(shadow, cell + k, lanes), value)
                                value = fma(b, load(shadow, cell + height + k, lanes), value)
                                value = fma(c, load(shadow, cell + 2 * height + k, lanes), value)
                                store(bricks, voxel + k, value)
                if forward:
                    boxes = -foot / scale, 1 / scale, scale, height
                    _band(True, boxes, lowest, highest, n, in_shadow, on_panel, shares, lanes)
                    for k in range(EDGE, EDGE + n * height, len(lanes)):
                        store(shadow, k, splat(np.float32(0), lanes))


@kernel
def exchange(packing: bool, voxels: Any, brick: Any) -> bool:
    """Copy (z, y, x) voxels into a brick and say if any is not 0, or add the brick to them."""
    filled, (deep, down, across) = False, voxels.strides
    for y in range(voxels.shape[1]):
        for z in range(voxels.shape[0]):
            for x in range(0, voxels.shape[2] + _LINE - 1, _LINE):  # too short a run to be foreseen
                prefetch(voxels, (z * deep + (y + 1) * down + x * across) // voxels.itemsize)
            for x in range(voxels.shape[2]):
                if packing:
                    brick[y, x, z] = voxels[z, y, x]
                    filled |= voxels[z, y, x] != 0
                else:
                    voxels[z, y, x] += brick[y, x, z]
    return filled


@inlined
def _add(array: Any, index: int, a: Any, b: Any, lanes: Any) -> None:
    store(array, index, fma(a, b, load(array, index, lanes)))


@inlined
def _rows(camera: Any, x: float, y: float, z: int) -> tuple[float, float]:
    """The row that the foot of a voxel shades, and the rows for each slice above it."""
    zoom = 1 / max(camera[2, 0] * x + camera[2, 1] * y + camera[2, 3], NEAREST)
    foot = camera[1, 0] * x + camera[1, 1] * y + camera[1, 2] * (z - 0.5) + camera[1, 3]
    return foot * zoom, camera[1, 2] * zoom


@inlined
def _vectors(low: float, high: float, count: int, lanes: Any) -> tuple[int, int]:
    """A range within `count` that covers these places, and begins at a whole vector."""
    return int(max(low, 0.0)) // len(lanes) * len(lanes), int(np.ceil(min(high, count)))


@inlined
def _range(values: Any, begin: int, end: int) -> tuple[int, int]:
    low = high = item(values, begin)
    for k in range(begin, end):
        low, high = min(low, item(values, k)), max(high, item(values, k))
    return low, high


@inlined
def _place(
    camera: Any,
    x: int,
    y: int,
    columns: Any,
    sides: Any,
    channels: int,
    shapes: Any,
    first: Any,
    voxels: Any,
) -> int:
    """Each column's trapezoid, first channel and place. It gives the most channels of any."""
    zero, half, one, tiny = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-6)
    ux, uy = np.float32(camera[0, 0]), np.float32(camera[0, 1])
    wx, wy = np.float32(camera[2, 0]), np.float32(camera[2, 1])
    u = np.float32(camera[0, 0] * x + camera[0, 1] * y + camera[0, 3])
    w = np.float32(camera[2, 0] * x + camera[2, 1] * y + camera[2, 3])
    edge, nearest, widest = np.float32(channels), np.float32(NEAREST), np.int32(0)
    for k in range(len(first)):
        voxels[k] = (columns[1, k] * np.uint32(sides[0]) + columns[0, k]) * np.uint32(sides[2])
    for k in range(len(first)):
        i, j = np.float32(columns[0, k]), np.float32(columns[1, k])
        divisor = w + wx * i + wy * j
        zoom = one / max(divisor, nearest)
        middle = (u + ux * i + uy * j) * zoom
        a, b = abs(ux - middle * wx) * zoom, abs(uy - middle * wy) * zoom
        left = middle - (a + b) * half
        low = np.floor(min(max(left, zero), edge))
        high = np.ceil(min(max(left + a + b, zero), edge)) if divisor >= nearest else low
        shapes[0, k], shapes[1, k] = low - left, high - left
        shapes[2, k], shapes[3, k] = max(min(a, b), tiny), max(a, b)
        shapes[4, k] = np.sqrt(a * a + b * b)
        first[k], widest = np.int32(low), max(widest, np.int32(high - low))
    return int(widest)


@inlined
def _chords(taps: int, shapes: Any, chords: Any) -> None:
    """Each trapezoid's area within each of its channels."""
    for tap in range(0, taps, 3):
        for k in range(shapes.shape[1]):
            s, end = shapes[0, k] + np.float32(tap), shapes[1, k]
            short, long = shapes[2, k], shapes[3, k]
            bend, gain = np.float32(0.5) / short, shapes[4, k] / long
            a = _passed(min(s, end), short, long, bend)
            b = _passed(min(s + np.float32(1), end), short, long, bend)
            c = _passed(min(s + np.float32(2), end), short, long, bend)
            d = _passed(min(s + np.float32(3), end), short, long, bend)
            chords[tap, k], chords[tap + 1, k] = gain * (b - a), gain * (c - b)
            chords[tap + 2, k] = gain * (d - c)


@inlined
def _passed(s: Any, short: Any, long: Any, bend: Any) -> Any:
    zero = np.float32(0)
    rise, fall = min(max(s, zero), short), min(max(s - long, zero), short)
    return (rise * rise - fall * fall) * bend + min(max(s - short, zero), long)


@inlined
def _band(
    adding: bool,
    boxes: Any,
    bottom: int,
    top: int,
    channels: int,
    given: Any,
    result: Any,
    shares: Any,
    lanes: Any,
) -> None:
    """Apply a sheet's boxes to some channels, four at a time, for results `bottom` to `top`.

    Result k is `gain` times the integral of the source's `count` values over a box, which begins at
    `foot + k * scale`. `given` and `result` are an array, a start in it, and a channel's length.
    """
    (foot, scale, gain, count), (source, start, step), (target, to, stride) = boxes, given, result
    zero, one = splat(np.float32(0), lanes), splat(np.float32(1), lanes)
    ramp, drift = load(_RAMP, 0, lanes), (len(lanes) - 1) * (scale - 1)
    for vector in range(bottom, top, len(lanes)):
        low = foot + vector * scale
        begin = int(np.floor(max(low + min(drift, 0.0), 1.0 - len(lanes))))
        diagonals = int(np.ceil(min(low + scale + max(drift, 0.0), count))) - begin
        # Each lane's box, from the value that the first diagonal gives that lane.
        lows = fma(ramp, _all(scale - 1, lanes), _all(low - begin, lanes))
        highs = _least(lows + _all(scale, lanes), _all(count - begin, lanes) - ramp)
        lows = _most(lows, _all(-begin, lanes) - ramp)
        for k in range(diagonals):
            share = _most(_least(highs, one) - _most(lows, zero), zero)
            store(shares, k * len(lanes), share * _all(gain, lanes))
            lows, highs = lows - one, highs - one
        for channel in range(0, channels, 4):
            at, out = start + channel * step + begin, to + channel * stride + vector
            a = b = c = d = zero
            if adding:
                a, b = load(target, out, lanes), load(target, out + stride, lanes)
                c, d = load(target, out + 2 * stride, lanes), load(target, out + 3 * stride, lanes)
            for k in range(diagonals):
                share = load(shares, k * len(lanes), lanes)
                a = fma(share, load(source, at + k, lanes), a)
                b = fma(share, load(source, at + k + step, lanes), b)
                c = fma(share, load(source, at + k + 2 * step, lanes), c)
                d = fma(share, load(source, at + k + 3 * step, lanes), d)
            store(target, out, a)
            store(target, out + stride, b)
            store(target, out + 2 * stride, c)
            store(target, out + 3 * stride, d)


@inlined
def _all(value: float, lanes: Any) -> Any:
    return splat(np.float32(value), lanes)


@inlined
def _least(a: Any, b: Any) -> Any:
    return if_above(a, b, b, a)


@inlined
def _most(a: Any, b: Any) -> Any:
    return if_above(a, b, a, b)
