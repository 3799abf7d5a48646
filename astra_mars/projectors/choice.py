"""The back ends: which scans each takes, what it would cost, and the choice among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..core.geometry import Geometry
from ..core.options import DEFAULTS
from ..errors import InputError
from ..runtime.device import Device
from ..runtime.threads import Workers
from .cone.cpu import ConeOperator
from .cone.cuda import CudaConeOperator
from .cuda import CudaOperator
from .direct import DirectOperator
from .fourier import FourierOperator
from .matrix.packing import fits, packed_matrix
from .matrix.replay import ReplayOperator
from .orbit import find_orbit
from .protocol import Operator, Stretched
from .rays import Rays


@dataclass(frozen=True)
class SetUp:
    """All that shapes an operator, beside its geometry.

    Attributes:
        exact: whether the solver needs ASTRA's own weights, of which none is negative.
        poll: is called during a long set-up, and may raise to end it.
    """

    kernel: str | None = None
    rays: int | None = None
    memory: float = DEFAULTS["memory"]
    cache: bool = True
    exact: bool = False
    device: Device = field(default_factory=Device)
    workers: Workers = field(default_factory=Workers)
    poll: Callable[[], None] = lambda: None

    def traced(self, geometry: Geometry) -> Rays:
        return Rays(geometry, self.kernel or DEFAULTS["kernel"], self.rays)


class Backend(NamedTuple):
    refusal: Callable[[Geometry, SetUp], str | None]  # why it cannot take this scan
    seconds: Callable[[Geometry], float]  # about, for a forward and a back projection on one core
    builders: dict[int, Callable[[Geometry, SetUp], Operator]]  # by the dimensions of the grid

    def build(self, geometry: Geometry, set_up: SetUp) -> Operator:
        return self.builders[len(geometry.grid)](geometry, set_up)


def _cuda(geometry: Geometry, set_up: SetUp) -> Operator:
    return CudaOperator(set_up.traced(geometry), set_up.device)


def _cuda3d(geometry: Geometry, set_up: SetUp) -> Operator:
    return CudaConeOperator(geometry, set_up.device)


def _footprint(geometry: Geometry, set_up: SetUp) -> Operator:
    return ConeOperator(geometry, set_up.workers)


def _fourier(geometry: Geometry, set_up: SetUp) -> Operator:
    return FourierOperator(geometry, set_up.workers)


def _matrix(geometry: Geometry, set_up: SetUp) -> Operator:
    rays = set_up.traced(geometry)
    packed = packed_matrix(rays, set_up.workers, set_up.cache, set_up.poll)
    return _stretched(ReplayOperator(geometry, packed, set_up.workers), rays, set_up)


def _direct(geometry: Geometry, set_up: SetUp) -> Operator:
    rays = set_up.traced(geometry)
    return _stretched(DirectOperator(rays, set_up.workers), rays, set_up)


def _stretched(operator: Operator, rays: Rays, set_up: SetUp) -> Operator:
    gains = rays.stretch
    # ASTRA's strip_fanflat loses up to a tenth of the weight of a ray near a diagonal, which a
    # reconstruction would turn into streaks and speckle. Whoever sets `rays` gets it as it is.
    if rays.plain and set_up.rays is None:
        traced = operator.forward(np.ones(operator.size, np.float32))
        gains = np.clip(rays.lengths() / np.maximum(traced, 1e-6), 0.5, 2)
    return operator if gains is None else Stretched(operator, gains.astype("f4"))


def _no_gpu(geometry: Geometry, set_up: SetUp) -> str | None:
    return "needs a CUDA device" if set_up.device.gpu is None else None


def _no_matrix(geometry: Geometry, set_up: SetUp) -> str | None:
    if set_up.kernel == "distance_driven":  # ASTRA drops weights from its matrix
        return f"has no {set_up.kernel} kernel"
    if not fits(set_up.traced(geometry), set_up.memory * 2**30, set_up.cache):
        return f"needs more than memory={set_up.memory:g} GiB"
    return None


def _no_orbit(geometry: Geometry, set_up: SetUp) -> str | None:
    return "needs views on a circle, and these vectors are not" * (not find_orbit(geometry)) or None


def _weights(geometry: Geometry) -> float:
    return geometry.rows * geometry.views * Rays(geometry.plane()).entries()


def _footprint_seconds(geometry: Geometry) -> float:
    column = 1.2e-8 + 7e-10 * min(geometry.rows, geometry.slices)
    return geometry.views * (
        math.prod(geometry.size) * column + 1e-8 * geometry.rows * geometry.channels
    )


def _fourier_seconds(geometry: Geometry) -> float:
    pixels = math.prod(geometry.size)
    points = 3 * max(geometry.size) ** 2 if geometry.is_fan else math.prod(geometry.shape)
    return 4e-8 * pixels + 5e-8 * points


BACKENDS = {
    "cuda": Backend(_no_gpu, lambda geometry: 1e-11 * _weights(geometry), {2: _cuda, 3: _cuda3d}),
    "footprint": Backend(lambda *_: None, _footprint_seconds, {3: _footprint}),
    "matrix": Backend(_no_matrix, lambda geometry: 3e-10 * _weights(geometry), {2: _matrix}),
    "fourier": Backend(_no_orbit, _fourier_seconds, {2: _fourier}),
    "astra": Backend(lambda *_: None, lambda geometry: 1.5e-8 * _weights(geometry), {2: _direct}),
}


def choose(geometry: Geometry, set_up: SetUp, wanted: str | None = None) -> str:
    """The name of the fastest back end that takes this scan. The cache has no say in it."""
    names = [name for name, backend in BACKENDS.items() if len(geometry.grid) in backend.builders]
    if "astra" not in names and (set_up.rays or set_up.kernel not in (None, DEFAULTS["kernel"])):
        raise InputError(
            "kernel and rays apply only to ASTRA's 2D projectors; leave them out for a cone"
        )
    if wanted is not None:
        if wanted not in names:
            raise InputError(
                f"operator: expected one of {', '.join(names)} for a {geometry.beam} beam, "
                f"got {wanted}; leave it out"
            )
        if cause := BACKENDS[wanted].refusal(geometry, set_up):
            raise InputError(f"operator: {wanted} {cause}; change that, or use astra")
        return wanted
    if set_up.exact or set_up.kernel or set_up.rays:
        names = [name for name in names if name != "fourier"]
    elif geometry.beam == "parallel":  # a matrix takes longer to build than to do without
        names.insert(1, names.pop(names.index("fourier")))
    return next(name for name in names if not BACKENDS[name].refusal(geometry, set_up))


def make_operator(geometry: Geometry, wanted: str | None = None, **set_up: Any) -> Any:
    """The `Operator` of that name, or the fastest. The keywords are `SetUp`'s."""
    given = SetUp(**set_up)
    return BACKENDS[choose(geometry, given, wanted)].build(geometry, given)
