"""Does an installation work? The CPU is held to known answers, and a GPU to the CPU."""

import functools
import gc
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .core.geometry import BEAMS
from .core.result import Reconstruction
from .errors import MarsError, MarsWarning
from .reconstructor import Reconstructor, reconstruct
from .runtime.device import Device
from .simulation.phantoms import Case, case

FINENESSES = 1, 2, 4  # channels a pixel
PARITY = 1.12  # the most that a GPU's error may be, over the CPU's
_SIDES = dict.fromkeys(BEAMS, 40) | {"cone": 24}


class Figure(NamedTuple):
    """It passes if it is within its limit. `seconds` are the CPU's, and then the GPU's."""

    name: str
    value: float
    limit: float
    seconds: tuple[float, ...] = ()

    @property
    def passed(self) -> bool:
        return self.value <= self.limit


Check = Callable[[], Iterator[Figure]]


def all_checks(device: Device, side: int, options: dict[str, Any]) -> dict[str, Check]:
    """By name. The last is `side` pixels wide, for timings, and finds the kernels compiled."""
    bench, found = _Bench(device, options), dict[str, Check]()
    for beam in BEAMS:
        found[f"CPU, {beam}"] = functools.partial(bench.on_cpu, beam)
    if device.gpu is not None:
        for beam, fine in ((beam, fine) for beam in BEAMS for fine in FINENESSES):
            found[f"GPU, {beam} x{fine}"] = functools.partial(bench.on_gpu, beam, fine)
        found["GPU, options"] = bench.with_options
        found["GPU, threads"] = bench.in_threads
    if device.cupy is not None:
        found["GPU, memory"] = bench.short_of_memory
    return found | {f"{side} pixels": functools.partial(bench.timed, side)}


class _Bench:
    def __init__(self, device: Device, options: dict[str, Any]) -> None:
        self._device = device
        self._cpu: dict[str, Any] = options | {"cache": False, "device": "cpu"}
        self._gpu: dict[str, Any] = self._cpu | device.as_options

    def on_cpu(self, beam: str) -> Iterator[Figure]:
        scan, integrals, truth = given = case(beam, 1, _SIDES[beam])
        rows = np.s_[1:-1] if beam == "cone" else np.s_[:]  # the others see past the volume
        projected = Reconstructor(scan.geometry, **self._cpu).project(truth)
        yield Figure("projection's error", _error(projected[rows], integrals[rows]), 0.03)
        fbp, seconds = _run(given, self._cpu | {"method": "fbp"})
        yield Figure("FBP's error", plain := _error(fbp.image, truth), 0.2, (seconds,))
        ours, seconds = _run(given, self._cpu)
        yield Figure("MARS's error / FBP's", _error(ours.image, truth) / plain, 0.7, (seconds,))

    def on_gpu(self, beam: str, fineness: int) -> Iterator[Figure]:
        scan, integrals, truth = given = case(beam, fineness, _SIDES[beam])
        ours, theirs = (
            Reconstructor(scan.geometry, **where).linear_operator()
            for where in (self._gpu, self._cpu)
        )
        x, y = truth.ravel(), integrals.ravel()
        yield Figure("projection - CPU's", _error(ours @ x, theirs @ x), 0.02)
        yield Figure("back projection - CPU's", _error(ours.T @ y, theirs.T @ y), 0.04)
        yield self._parity("FBP", given, method="fbp")
        yield self._parity("MARS", given)

    def with_options(self) -> Iterator[Figure]:
        given = case("fan-flat", 1, _SIDES["fan-flat"])
        yield self._parity("EP", given, method="ep")
        yield self._parity(
            "the paper's ST", given, method="st", paper=True, solver="lalm", iterations=10
        )
        yield self._parity("solver on CPU", given, solver_device="cpu")

    def in_threads(self) -> Iterator[Figure]:
        scan = case("parallel", 1, _SIDES["parallel"]).scan
        server = Reconstructor(scan.geometry, **self._gpu, iterations=5)
        with ThreadPoolExecutor(3) as pool:
            images = [result.image for result in pool.map(server, [scan] * 3)]
        yield Figure("three at once - one", _error(np.array(images), server(scan).image), 1e-5)

    def short_of_memory(self) -> Iterator[Figure]:
        given, pool = case("parallel", 1, _SIDES["parallel"]), self._device.pool
        gc.collect()  # of what earlier checks left
        whole = _run(given, self._gpu)[0].image
        with self._device.use():
            held = pool.total_bytes()
            pool.set_limit(size=20 * whole.nbytes)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MarsWarning)
                short = reconstruct(given.scan, **self._gpu)
        finally:
            with self._device.use():
                pool.set_limit(size=0)
        yield Figure("bytes held after a job", held, 0)
        _expect(short, {"solver_device": "cpu"})
        yield Figure("out of memory - not", _error(short.image, whole), 0.01)

    def timed(self, side: int) -> Iterator[Figure]:
        given = case("parallel", 1, side)
        if self._device.gpu is not None:
            yield self._parity("MARS", given)
        else:
            result, seconds = _run(given, self._cpu)
            yield Figure("MARS's error", _error(result.image, given.truth), 0.1, (seconds,))

    def _parity(self, name: str, given: Case, **options: Any) -> Figure:
        """A run that left the GPU would pass for the wrong reason."""
        gpu = self._gpu | options
        (theirs, slow), (ours, fast) = _run(given, self._cpu | options), _run(given, gpu)
        _expect(ours, {"device": gpu["device"]})
        if ours.history:
            _expect(ours, {"solver_device": gpu["solver_device"]})
        ratio = _error(ours.image, given.truth) / _error(theirs.image, given.truth)
        return Figure(f"{name}: error / CPU's", ratio, PARITY, (slow, fast))


def _run(given: Case, options: dict[str, Any]) -> tuple[Reconstruction, float]:
    start = time.perf_counter()
    return reconstruct(given.scan, **options), time.perf_counter() - start


def _expect(result: Reconstruction, settings: dict[str, str]) -> None:
    for name, value in settings.items():
        if result.settings[name] != value:
            raise MarsError(f"expected {name} {value}, got {result.settings[name]}")


def _error(values: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((values - truth) ** 2) / np.mean(truth**2)))
