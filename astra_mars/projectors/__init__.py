"""ASTRA's projectors as linear operators, and the choice among them."""

from collections.abc import Callable
from typing import Any

from ..core.geometry import Geometry
from ..errors import InputError
from ..runtime.device import Device
from ..runtime.threads import Workers
from .cuda import CudaOperator
from .direct import DirectOperator
from .matrix.packing import packed_matrix
from .matrix.replay import ReplayOperator
from .protocol import Operator, Stretched, as_linear_operator, majorizer
from .rays import Rays

__all__ = ["Operator", "as_linear_operator", "majorizer", "make_operator"]

PATHS = ("matrix", "astra", "cuda")
MEMORY = 1.5  # GiB for the replayed matrix


def make_operator(
    geometry: Geometry,
    path: str | None = None,
    *,
    kernel: str = "line",
    rays: int | None = None,
    memory: float = MEMORY,
    cache: bool = True,
    device: Device | None = None,
    workers: Workers | None = None,
    poll: Callable[[], None] = lambda: None,
) -> Any:
    """The fastest `Operator` that fits in `memory` GiB, or that of `path`; its `name` says which.

    `poll` is called during a long set-up, and may raise to end it.
    """
    traced, workers = Rays(geometry, kernel, rays), workers or Workers()
    # ASTRA drops weights from its matrix for the distance-driven kernel.
    replayable = kernel != "distance_driven"
    operator: Operator
    if path == "cuda" or (path is None and device is not None and device.gpu is not None):
        operator = CudaOperator(traced, device := device or Device.find("cuda"))
    elif (
        path != "astra"
        and replayable
        and (packed := packed_matrix(traced, memory * 2**30, workers, cache, poll))
    ):
        operator, device = ReplayOperator(geometry, packed, workers), None
    elif path == "matrix":
        cause = f"needs more than memory={memory:g} GiB" if replayable else f"has no {kernel}"
        raise InputError(f"operator: the matrix {cause}; change that, or use astra")
    else:
        operator, device = DirectOperator(traced, workers), None
    if traced.stretch is None:
        return operator
    with (device := device or Device()).use():
        return Stretched(operator, device.put(traced.stretch))
