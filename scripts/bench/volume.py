"""Volumes: growth with slices, agreement, a lost worker, and two workers against one.

It simulates its own scans, and starts its own cluster on the loopback address.
"""

import contextlib
import importlib.util
import math
import pickle
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import WATER, best_in_turn, best_seconds, say
from skimage.data import shepp_logan_phantom
from skimage.transform import resize, rotate

import astra_mars as am

from .apart import run_python
from .study import Row, Study, table

SIDE, QUICK_SIDE, QUICK_ITERATIONS = 256, 64, 10
FEW = 4  # slices; longer stacks go through the same ones again
INCIDENT = 2e4
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Simulated:
    """A parallel scan of a head phantom. Its counts are in an `.npy` file, read in parts."""

    def __init__(self, path: Path, angles: np.ndarray, slices: int, **options: Any) -> None:
        side, self.path, self.output = len(angles), path, path.with_suffix(".out.npy")
        grid = {"beam": "parallel", "pitch": 300 / side, "pixel": 300 / side, "size": side}
        geometry = am.Geometry(angles=angles, channels=3 * side // 2, **grid)
        head = 4 * WATER * resize(shepp_logan_phantom(), geometry.size).clip(0, 0.5)
        images = (rotate(head, 20 * k) for k in range(FEW))
        scans = [am.simulate(x, geometry, incident=INCIDENT, seed=k) for k, x in enumerate(images)]
        np.save(path, [scans[k % FEW].counts for k in range(slices)])
        np.save(listed := path.with_suffix(".angles.npy"), angles)
        self._file = grid | {"angles": listed, "offset": 0, "layout": "sinograms"}
        self._file |= {"incident": INCIDENT, "electronic_sigma": 5}
        self._options = options | {"device": "cpu", "dimensions": 2}

    def load(self) -> am.Scan:
        return am.load_scan(self.path, **self._file)

    def run(self, **options: Any) -> float:
        """The seconds that the volume takes in this process."""
        start = time.perf_counter()
        am.reconstruct_volume(self.path, self.output, **self._file, **self._options, **options)
        return time.perf_counter() - start

    def command(self, cap: float = math.inf) -> tuple[float, float]:
        """The seconds and the peak memory of the whole command, which is killed at `cap`."""
        flags = [f"--{n.replace('_', '-')}={v}" for n, v in (self._file | self._options).items()]
        line = "-m", "astra_mars", "reconstruct", self.path, "-q", "-o", self.output
        return run_python(*line, *flags, cap=cap)

    def share_after_a_kill(self, whole: float) -> float:
        """The time to finish a run that was killed at 70 % of its `whole` time, over that time."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.command(0.7 * whole)
        return self.command()[0] / whole

    def single_seconds(self) -> float:
        """The mean over the different slices, each by itself on a warm `Reconstructor`."""
        stack = self.load()
        server = am.Reconstructor(stack.geometry, **self._options)
        scans = [stack.slice(k) for k in range(FEW)]
        server(scans[0], iterations=1)
        return best_seconds(lambda: list(map(server, scans)), 1) / FEW

    def difference(self, volume: np.ndarray) -> float:
        """The largest, in HU, between the last output and as many slices of `volume`."""
        last = np.load(self.output)
        return float(np.abs(last - volume[: len(last)]).max() * 1000 / WATER)


def report(study: Study) -> None:
    side, options = (QUICK_SIDE, {"iterations": QUICK_ITERATIONS}) if study.quick else (SIDE, {})
    even = np.linspace(0, np.pi, side, endpoint=False)
    short = Simulated(study.scratch / "short.npy", even, FEW, **options)
    long = Simulated(study.scratch / "long.npy", even, 10 * FEW, **options)
    say(f"volumes: {FEW} slices, and ten times as many")
    short.run(slices=0)  # fills the cache
    (few_seconds, few_peak), (seconds, peak) = short.command(), long.command()
    local, single = np.load(long.output), short.single_seconds()
    figures: Row = {
        "ten_times_time_ratio": seconds / few_seconds,
        "ten_times_memory_ratio": peak / few_peak,
        "peak_gib": peak,
        "single_slice_seconds": single,
        "stacked_over_single": seconds / len(local) / single,
    }

    say("volumes: a scan with little symmetry")
    uneven = even + np.random.default_rng(0).uniform(0, np.pi / side, side)
    crooked = Simulated(study.scratch / "crooked.npy", uneven, 2 * FEW, **options)
    crooked.run(slices=slice(FEW))
    figures["stacked_over_single_uneven_views"] = crooked.run() / (2 * FEW)
    figures["stacked_over_single_uneven_views"] /= crooked.single_seconds()

    say("volumes: stopping and resuming")
    with contextlib.suppress(am.Cancelled):
        short.run(callback=lambda done, total: done == 1)
    short.run()
    resumed = np.load(short.output)
    short.run()
    figures["resumed_difference_hu"] = short.difference(resumed)
    say("volumes: killing a run")
    figures["finishing_a_killed_run"] = long.share_after_a_kill(seconds)
    if importlib.util.find_spec("distributed"):
        figures |= _on_a_cluster(long, local, study.scratch, 1 if study.quick else 3)
    rows = [{"figure": name.replace("_", " "), "value": value} for name, value in figures.items()]
    study.write(
        "volume",
        {"side": side, "slices": len(local)} | figures,
        table(rows),
        f"The stacks have {FEW} and {len(local)} slices of {side} x {side} pixels, from {side} "
        "parallel views. Ten times the slices, and a stacked slice, are timed as the whole "
        "command; a single slice is a call of a warm `Reconstructor`. The cluster's figures need "
        "Dask, and each of its workers has one thread. The client's time is processor time.",
    )


def _on_a_cluster(scan: Simulated, local: np.ndarray, folder: Path, rounds: int) -> Row:
    count, clock = 4 * FEW, []

    def seconds(client: Any) -> float:
        clock.clear()
        return scan.run(
            client=client,
            slices=slice(count),
            callback=lambda *_: clock.append(time.process_time()),
        )

    with _cluster(1, scan, folder) as (single, _), _cluster(2, scan, folder) as (pair, workers):
        one, two = best_in_turn(seconds, [single, pair], rounds)
        difference = scan.difference(local)

        say("volumes: killing a worker")
        scan.run(client=pair, slices=slice(count), callback=lambda n, _: n and workers[-1].kill())
    sent = len(pickle.dumps(scan.load().slice(0)))
    return {
        "cluster_difference_hu": difference,
        "killed_worker_difference_hu": scan.difference(local),
        "two_workers_speedup": one / two,
        "worker_seconds_a_slice": one / count,
        "client_seconds_a_slice": (clock[-1] - clock[0]) / count,
        "bytes_sent_a_slice": sent,
        "bytes_returned_a_slice": local[0].nbytes,
    }


@contextlib.contextmanager
def _cluster(size: int, scan: Simulated, folder: Path) -> Iterator[tuple[Any, list[Any]]]:
    """A client, and the processes of its one-thread workers, which are warm for `scan`."""
    from distributed import Client

    say(f"volumes: a cluster of {size}")
    file = folder / f"scheduler{size}.json"
    with contextlib.ExitStack() as running:
        running.enter_context(_dask("scheduler", file, "--port", "0"))
        client = running.enter_context(Client(scheduler_file=file))
        line = "worker", file, "--no-nanny", "--nthreads=1"
        workers = [running.enter_context(_dask(*line)) for _ in range(size)]
        client.wait_for_workers(size, timeout=120)
        scan.run(client=client, slices=slice(2 * FEW))  # each worker loads its kernels
        yield client, workers


@contextlib.contextmanager
def _dask(command: str, file: Path, *flags: str) -> Iterator[subprocess.Popen[bytes]]:
    line = [sys.executable, "-m", f"distributed.cli.dask_{command}", *LOOPBACK, *flags]
    quiet = subprocess.DEVNULL
    with subprocess.Popen([*line, "--scheduler-file", file], stdout=quiet, stderr=quiet) as process:
        try:
            yield process
        finally:
            process.kill()
