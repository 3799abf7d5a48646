"""Measure volumes: agreement, a lost worker, growth with slices, and two workers against one.

    python scripts/benchmark_volume.py [--quick]

It simulates its own scans and starts its own cluster on the loopback address. Run it on an idle
Linux machine with two cores or more.
"""

import argparse
import contextlib
import importlib.util
import json
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from skimage.data import shepp_logan_phantom
from skimage.transform import resize, rotate

import astra_mars as am
from astra_mars.io.scans import open_scan

INCIDENT = 2e4
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def measure(quick: bool) -> dict[str, Any]:
    """Every figure by name. Those of the cluster are left out if Dask is not installed."""
    side, few = (64, 4) if quick else (128, 4)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short, long = (_simulate(folder / f"{n}.npy", side, n) for n in (few, 10 * few))
        figures = {"side": side, "views": side, "channels": 3 * side // 2, "slices": 10 * few}
        _run(short, folder / "warm.npy", slices=0)  # fills the caches
        small, large = (_apart(scan, folder / "local.npy") for scan in (short, long))
        local = np.load(folder / "local.npy")
        figures |= {
            "ten_times_time_ratio": large["seconds"] / small["seconds"],
            "ten_times_memory_ratio": large["peak_bytes"] / small["peak_bytes"],
            "peak_bytes": large["peak_bytes"],
            # The difference leaves out the set-up, as the warm single slice does.
            "stack_seconds_per_slice": (large["seconds"] - small["seconds"]) / (9 * few),
            "single_slice_seconds": _single(short),
        }
        output = folder / "resumed.npy"
        with contextlib.suppress(am.Cancelled):
            _run(long, output, callback=lambda done, total: done >= total // 2)
        _run(long, output)
        figures["resumed_max_difference_hu"] = _difference(output, local)
        if importlib.util.find_spec("distributed"):
            figures |= _on_a_cluster(long, folder, local)
    return figures


def _scanner(side: int) -> dict[str, Any]:
    angles, width = np.linspace(0, np.pi, side, endpoint=False), 300 / side
    return {"beam": "parallel", "angles": angles, "pitch": width, "pixel": width, "size": side}


def _simulate(path: Path, side: int, slices: int) -> Path:
    """Counts in an `.npy` file, which is read in parts. Every stack cycles through four slices."""
    geometry = am.Geometry(channels=3 * side // 2, **_scanner(side))
    head = 0.08 * resize(shepp_logan_phantom(), geometry.size).clip(0, 0.5)
    scans = [
        am.simulate(rotate(head, 20 * k), geometry, incident=INCIDENT, seed=k) for k in range(4)
    ]
    np.save(path, [scans[k % 4].counts for k in range(slices)])
    return path


def _open(path: Path) -> Any:
    side = np.load(path, mmap_mode="r").shape[1]
    readings = {"layout": "sinograms", "incident": INCIDENT, "electronic_sigma": 5}
    return open_scan(path, offset=0, **_scanner(side), **readings)


def _run(scan: Path, output: Path, **options: Any) -> float:
    start = time.perf_counter()
    with _open(scan) as stack:
        am.reconstruct_volume(stack, output, **options)
    return time.perf_counter() - start


def _apart(scan: Path, output: Path) -> dict[str, float]:
    """Time and peak memory in a process of its own."""
    command = [sys.executable, __file__, "--child", str(scan), str(output)]
    return json.loads(subprocess.check_output(command))


def _child(scan: Path, output: Path) -> dict[str, float]:
    seconds = _run(scan, output)
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return {"seconds": seconds, "peak_bytes": 1024 * int(peak)}


def _single(path: Path) -> float:
    """The mean over the four slices, each by itself on a warm `Reconstructor`."""
    with _open(path) as stack:
        server, scans = am.Reconstructor(stack.geometry), [stack[k] for k in range(4)]
    server(scans[0])
    start = time.perf_counter()
    for scan in scans:
        server(scan)
    return (time.perf_counter() - start) / len(scans)


def _difference(output: Path, local: np.ndarray) -> float:
    return float(np.abs(np.load(output) - local).max() * 1000 / 0.02)


@contextlib.contextmanager
def _dask(command: str, folder: Path, *flags: str) -> Iterator[subprocess.Popen[bytes]]:
    line = [sys.executable, "-m", f"distributed.cli.dask_{command}", *LOOPBACK, *flags]
    line += ["--scheduler-file", str(folder / "scheduler.json")]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def _on_a_cluster(scan: Path, folder: Path, local: np.ndarray) -> dict[str, Any]:
    from distributed import Client

    output, seconds = folder / "cluster.npy", {}
    with contextlib.ExitStack() as running:
        running.enter_context(_dask("scheduler", folder, "--port", "0"))
        client = running.enter_context(Client(scheduler_file=folder / "scheduler.json"))
        for count in (1, 2):
            worker = running.enter_context(_dask("worker", folder, "--no-nanny", "--nthreads", "1"))
            client.wait_for_workers(count, timeout=120)
            _run(scan, output, client=client, slices=slice(4))  # each worker loads its kernels
            start = time.process_time()
            seconds[count] = _run(scan, output, client=client)
            client_seconds = time.process_time() - start
        difference = _difference(output, local)

        def kill(done: int, total: int) -> None:
            if done >= total // 4:
                worker.kill()

        _run(scan, folder / "killed.npy", client=client, callback=kill)
    with _open(scan) as stack:
        sent = len(pickle.dumps(stack[0]))
    return {
        "cluster_max_difference_hu": difference,
        "killed_worker_max_difference_hu": _difference(folder / "killed.npy", local),
        "one_worker_seconds_per_slice": seconds[1] / len(local),
        "two_workers_speedup": seconds[1] / seconds[2],
        "client_seconds_per_slice": client_seconds / len(local),  # processor time
        "bytes_sent_per_slice": sent,
        "bytes_returned_per_slice": local[0].nbytes,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small slices, and few")
    parser.add_argument("--child", nargs=2, type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    print(json.dumps(_child(*args.child) if args.child else measure(args.quick), indent=2))
