"""ASTRA's projectors as linear operators, and the choice among them."""

from collections.abc import Callable
from typing import Any

from ..errors import InputError
from ..geometry import Geometry
from ..runtime.device import Device
from ..runtime.threads import Workers
from .cuda import CudaOperator
from .direct import DirectOperator
from .packing import packed_matrix
from .protocol import Operator, as_linear_operator, majorizer
from .rays import Rays
from .replay import ReplayOperator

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
    if path == "cuda" or (path is None and device is not None and device.gpu is not None):
        return CudaOperator(traced, device or Device.find("cuda"))
    if path != "astra" and (packed := packed_matrix(traced, memory * 2**30, workers, cache, poll)):
        return ReplayOperator(geometry, packed, workers)
    if path == "matrix":
        raise InputError(
            f"operator: the matrix needs more than memory={memory:g} GiB; raise it, or use astra"
        )
    return DirectOperator(traced, workers)
