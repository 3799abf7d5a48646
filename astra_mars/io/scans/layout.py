"""Which axis of the readings is which. Everything after this sees (slices, views, channels)."""

import contextlib
import logging
import math
import warnings
from pathlib import Path

import numpy as np

from ...calibration import horizontal_axis
from ...core.geometry import MAX_CHANNELS, MAX_RAYS, POSED
from ...errors import InputError, MarsWarning
from ...readings.kind import looks_transposed
from ..arrays import Lazy, format_of
from .angles import MAX_VIEWS

log = logging.getLogger(__name__)

AXES = ("slices", "views", "channels")
LAYOUTS = {
    "sinograms": "slices,views,channels",
    "projections": "views,slices,channels",
    "transposed": "slices,channels,views",
}
MAX_SLICES = 2**17

Order = tuple[int, ...]  # where the slices, the views and the channels are


def check_header(data: Lazy) -> None:
    """Refuse what no layout could make a scan of."""
    if data.dtype.kind not in "iuf":
        raise InputError(f"{data.name}: expected real numbers, got values of type {data.dtype}")
    shape = data.squeeze().shape
    if len(shape) not in (2, 3) or not data.size:
        raise InputError(
            f"{data.name}: expected readings of shape (views, channels), or a stack of them, "
            f"got {data.shape}"
        )
    if max(shape) > MAX_VIEWS or math.prod(sorted(shape)[:2]) > MAX_RAYS:
        raise _too_large(data)


def usual(path: Path, beam: object) -> str | None:
    """What a bare stack holds, unless the angles disagree: a cone's images are its frames."""
    return (
        "projections"
        if beam in ("cone", *POSED) and format_of(path) in ("TIFF", "folder")
        else None
    )


def find_order(
    data: Lazy,
    views: int | None,
    chosen: str | None,
    usual: str | None,
    matlab: bool,
    placed_by: str,
) -> Order:
    """The user's choice; or else the one that fits the number of angles, the format's first."""
    shape = three_axes(data).shape
    if chosen is not None:
        order = _parse(chosen)
        order = _for_one_slice(order) if shape[0] == 1 else order
    elif shape[0] == 1:
        order = _order_of_slice(data, views, _for_one_slice(_parse(usual or "sinograms")))
    else:
        order = _order_of_stack(data, views, usual, matlab)
    slices, rows, channels = (shape[axis] for axis in order)
    if views not in (None, rows):
        raise InputError(
            f"{placed_by}: expected {rows}, one for each view of readings of shape {data.shape}, "
            f"got {views}; check --{placed_by} and --layout"
        )
    if slices > MAX_SLICES or channels > MAX_CHANNELS or rows * channels > MAX_RAYS:
        raise _too_large(data)
    return order


def upright(data: Lazy, order: Order, chosen: bool) -> Order:
    """The order with rows and channels exchanged, if the frames show a horizontal rotation axis.

    A layout that the user has `chosen` is kept, with a warning.
    """
    stack = three_axes(data).transpose(*order)
    if order[1] != 0 or min(stack.shape) < horizontal_axis.FEWEST or stack.grain[1] > 1:
        return order
    views = np.unique(np.linspace(0, stack.shape[1] - 1, horizontal_axis.VIEWS).astype(int))
    frames = None
    with contextlib.suppress(InputError):  # a damaged frame is reported when its rows are read
        frames = horizontal_axis.thumbnails(stack.part(v, v + 1, axis=1)[:, 0] for v in views)
    if frames is None or not horizontal_axis.moves_vertically(frames):
        return order
    turned = order[::-1]
    layout = ",".join(AXES[axis] for axis in np.argsort(turned))
    if chosen or not horizontal_axis.lies_horizontally(frames):
        warnings.warn(
            f"{data.name}: the object seems to move along the rotation axis; if that axis lies "
            f"the other way in the frames, give --layout {layout}",
            MarsWarning,
            stacklevel=2,
        )
        return order
    warnings.warn(
        f"{data.name}: the rotation axis is horizontal, so the frames are transposed, as with "
        f"--layout {layout}; giving another layout overrules this",
        MarsWarning,
        stacklevel=2,
    )
    return turned


def three_axes(data: Lazy) -> Lazy:
    shape = data.squeeze().shape
    return data.reshape(*(1,) * (3 - len(shape)), *shape)


def _parse(layout: str) -> Order:
    names = LAYOUTS.get(str(layout), str(layout)).replace(" ", "").split(",")
    names = ["slices", *names] if len(names) == 2 else names
    if sorted(names) != sorted(AXES):
        raise InputError(
            f"layout: expected {', '.join(LAYOUTS)}, or an order such as views,channels,slices; "
            f"got {layout!a}"
        )
    return tuple(names.index(axis) for axis in AXES)


def _for_one_slice(order: Order) -> Order:
    return (0, 1, 2) if order[1] < order[2] else (0, 2, 1)


def _order_of_slice(data: Lazy, views: int | None, usual: Order) -> Order:
    plane = three_axes(data).transpose(*usual)
    _, rows, columns = plane.shape
    if views is None or rows == columns:
        turn = columns <= MAX_CHANNELS and looks_transposed(plane.read()[0])
    else:
        turn = views == columns
    if not turn:
        return usual
    _warn_transposed(data)
    return 0, usual[2], usual[1]


def _order_of_stack(data: Lazy, views: int | None, usual: str | None, matlab: bool) -> Order:
    shape = data.squeeze().shape
    if usual is not None and (views is None or views == shape[_parse(usual)[1]]):
        fitting = [usual]
    else:
        fitting = [name for name in LAYOUTS if views in (None, shape[_parse(name)[1]])]
        fitting = [name for name in fitting if name != "transposed"] or fitting
    if not fitting:
        return _parse(usual or "sinograms")  # and the number of angles is then refused
    order = _parse(fitting[0])
    # MATLAB's users put the slices last, and nobody has a detector of a few channels.
    slices_last = shape[order[2]] < min(8, shape[order[0]]) or (matlab and order != (0, 1, 2))
    if len(fitting) > 1 or slices_last:
        raise InputError(
            f"{data.name}: cannot tell which axis of shape {shape} holds the views; give --layout "
            "sinograms (slices,views,channels), projections (views,slices,channels) or the order"
        )
    if fitting == ["transposed"]:
        _warn_transposed(data)
    elif fitting != [usual]:
        log.info("%s: by the number of angles, read as a stack of %s", data.name, fitting[0])
    return order


def _warn_transposed(data: Lazy) -> None:
    warnings.warn(
        f"{data.name}: the sinogram is transposed, with its channels before its views, and is "
        "read that way; --layout overrules this",
        MarsWarning,
        stacklevel=2,
    )


def _too_large(data: Lazy) -> InputError:
    return InputError(
        f"{data.name}: too large; the limits are {MAX_SLICES} slices, {MAX_VIEWS} views, "
        f"{MAX_CHANNELS} channels and {MAX_RAYS} readings a slice, got shape {data.shape}; "
        "bin or split the data"
    )
