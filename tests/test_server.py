"""A Reconstructor inside a long-lived program."""

import contextlib
import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astra
import numpy as np
import pytest
from astra_scripts import GRID, TRUTH, astra_objects, error
from numpy.testing import assert_array_equal
from phantoms import disc_image, noisy_scan, scanner, turn
from scipy.sparse.linalg import LinearOperator

import astra_mars as am
from astra_mars.runtime import threads
from astra_mars.runtime.threads import Workers

GEOMETRY = scanner("fan-curved", size=(32, 32), pixel=2.0, channels=48, pitch=4, angles=turn(48))
SCANS = [noisy_scan(GEOMETRY, seed=seed) for seed in range(4)]
OPTIONS = {"model": "mars2", "iterations": 4, "device": "cpu"}
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


@pytest.fixture(scope="module", params=["matrix", "astra", "fourier"])
def server(request):
    return am.Reconstructor(GEOMETRY, operator=request.param, threads=2, **OPTIONS)


def python(code, **environment):
    """A fresh process, which has this module as `here`."""
    return subprocess.Popen(
        [sys.executable, "-c", f"import test_server as here, astra_mars as am\n{code}"],
        cwd=Path(__file__).parent,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def output(process):
    try:
        text = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return text.split()


def test_calls_repeat_no_set_up_and_leave_no_trace(server, monkeypatch):
    expected = am.reconstruct(SCANS[0], **server(SCANS[0]).settings).image
    monkeypatch.setattr(astra.projector, "create", None)
    monkeypatch.setattr("ducc0.nufft.plan", None)
    monkeypatch.setattr(np.lib.format, "read_array", None)
    server(SCANS[1], strength=2)
    assert_array_equal(server(SCANS[0]).image, expected)


def test_refuses_another_geometry_and_a_late_change_of_set_up(server):
    with pytest.raises(am.InputError, match="other offset"):
        server(noisy_scan(GEOMETRY.replace(offset=1)))
    with pytest.raises(am.InputError, match="when the Reconstructor is built"):
        server(SCANS[0], threads=7)


def test_threads_give_the_images_of_calls_in_turn(server):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(server, SCANS * 2))
    for scan, result in zip(SCANS * 2, results, strict=True):
        assert_array_equal(result.image, server(scan).image)


@pytest.mark.parametrize("limit", [1, 3])
def test_the_thread_limit_holds_and_does_not_change_the_image(limit):
    before, started = set(threading.enumerate()), set()
    result = am.reconstruct(
        SCANS[0],
        threads=limit,
        callback=lambda *_: started.update(set(threading.enumerate()) - before),
        **OPTIONS,
    )
    assert len(started) <= (limit if limit > 1 else 0)
    assert_array_equal(result.image, am.reconstruct(SCANS[0], threads=2, **OPTIONS).image)


def test_a_containers_quota_limits_the_default(monkeypatch, tmp_path):
    monkeypatch.setattr(threads, "_QUOTA", quota := tmp_path / "cpu.max")
    unlimited = threads.cores()
    for text, expected in [("max 100000", unlimited), ("50000 100000", 1)]:
        quota.write_text(text)
        assert threads.Workers().threads == expected


@pytest.mark.parametrize("method", [pytest.param("fork", marks=needs_fork), "spawn"])
def test_a_server_can_be_sent_to_worker_processes(method):
    server = am.Reconstructor(GEOMETRY, threads=2, **OPTIONS)
    expected = [server(scan).image for scan in SCANS]
    with multiprocessing.get_context(method).Pool(2) as pool:
        results = pool.map_async(server, SCANS).get(240)
    assert_array_equal([result.image for result in results], expected)


def in_a_fork(job):
    """Start `job` in a child, whose exit code is 0 if it returns something true."""
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(not job()), daemon=True
    )
    child.start()
    return child


@needs_fork
def test_a_forked_child_can_use_its_parents_server(server):
    expected = server(SCANS[0]).image
    child = in_a_fork(lambda: np.array_equal(server(SCANS[0]).image, expected))
    child.join(240)
    assert child.exitcode == 0


@needs_fork
def test_first_use_from_threads_and_a_fork_at_once_cannot_deadlock():
    code = """
import threading, numba.core.event as events
from concurrent.futures import ThreadPoolExecutor

class Compiling(events.Listener):
    on_start, on_end = lambda *_: compiling.set(), lambda *_: None

def job(_=None):
    return am.reconstruct(here.SCANS[0], method="fbp", device="cpu", threads=2).image.tobytes()

compiling = threading.Event()
events.register("numba:compile", Compiling())
with ThreadPoolExecutor(3) as pool:
    images = pool.map(job, range(3))
    compiling.wait()
    child = here.in_a_fork(job)
    child.join(120)
    print(len(set(images)), child.exitcode)
"""
    assert output(python(code, ASTRA_MARS_CACHE="off")) == ["1", "0"]


def test_works_after_the_main_thread_has_ended_and_without_numbas_threads():
    code = """
import threading, numba

def serve():
    threading.main_thread().join()
    print(len(am.reconstruct(here.SCANS[0], threads=2, **here.OPTIONS).history))
    print(numba.np.ufunc.parallel._is_initialized)

threading.Thread(target=serve).start()
"""
    assert output(python(code, NUMBA_THREADING_LAYER="workqueue")) == ["4", "False"]


def test_the_callback_sees_each_iteration_and_only_true_stops(server):
    seen = []
    result = server(SCANS[0], callback=lambda step, image: seen.append((step, image)) or image)
    assert tuple(step for step, _ in seen) == result.history and len(seen) == 4
    assert_array_equal(seen[-1][1], result.image)
    assert server(SCANS[0], callback=lambda *_: 1).stopped == "iterations"
    stopped = server(SCANS[0], callback=lambda step, _: step.iteration == 2)
    assert stopped.stopped == "callback"
    assert_array_equal(stopped.image, seen[1][1])


def test_cancel_ends_the_call_at_the_next_iteration(server):
    cancel, seen = threading.Event(), []
    with pytest.raises(am.Cancelled):
        server(SCANS[0], cancel=cancel, callback=lambda step, _: seen.append(cancel.set()))
    assert len(seen) == 1


def test_cancel_is_heard_while_the_matrix_is_built():
    answers, before = iter([False] * 3), astra_objects()
    with pytest.raises(am.Cancelled) as caught:
        am.reconstruct(SCANS[0], cancel=lambda: next(answers, True), cache=False, **OPTIONS)
    assert any(entry.path.name == "packing.py" for entry in caught.traceback)
    assert astra_objects() <= before


def test_at_the_budget_the_image_so_far_comes_back_marked(server, monkeypatch):
    seen = []
    clock = type("Clock", (), {"monotonic": lambda: 10.0 * len(seen)})
    monkeypatch.setattr("astra_mars.pipeline.watch.time", clock)
    result = server(SCANS[0], budget=25, callback=lambda _, image: seen.append(image))
    assert (result.stopped, len(result.history)) == ("budget", 3)
    assert_array_equal(result.image, seen[-1])


def test_no_budget_at_all_still_gives_an_image(server):
    result = server(SCANS[0], budget=0)
    assert (result.stopped, result.history) == ("budget", ())
    assert error(result.image, disc_image(GEOMETRY)) < 0.3


def test_a_stack_is_marked_if_the_budget_cut_any_slice(server, monkeypatch):
    seen = []
    clock = type("Clock", (), {"monotonic": lambda: len(seen)})
    monkeypatch.setattr("astra_mars.pipeline.watch.time", clock)
    stack = SCANS[0].replace(counts=[scan.counts for scan in SCANS[:2]])
    assert server(stack, budget=6, callback=lambda *_: seen.append(0)).stopped == "budget"


def test_memory_and_astras_objects_stay_flat_and_the_users_are_untouched(server):
    def fail(*_):
        raise ZeroDivisionError

    def cancelled():
        cancel = threading.Event()
        return {"cancel": cancel, "callback": lambda *_: cancel.set()}

    def calls(count):
        for index in range(count):
            kinds = {}, {"callback": fail}, cancelled(), {"gamma": [1]}, {"method": "fbp"}
            with contextlib.suppress(ZeroDivisionError, am.MarsError):
                server(SCANS[0], init=start, iterations=2, **kinds[index % 5])

    start = disc_image(GEOMETRY)
    users = astra.data2d.create("-vol", GRID, TRUTH)
    calls(5)
    gc.collect()
    objects = astra_objects()
    gc.disable()  # arrays must go when a call ends, and not wait in a cycle
    tracemalloc.start()
    try:
        calls(15)
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        held = tracemalloc.take_snapshot().filter_traces([arrays]).traces
        assert sum(trace.size for trace in held) < 1000  # a quarter of one image
        assert astra_objects() == objects
        gc.collect()
        filled = tracemalloc.get_traced_memory()[0]  # free lists and small caches fill once
        calls(15)
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] - filled < 40_000
    finally:
        tracemalloc.stop()
        gc.enable()
    assert_array_equal(astra.data2d.get(users), TRUTH)
    astra.data2d.delete(users)


def test_a_server_takes_its_astra_objects_with_it():
    gc.collect()
    before = astra_objects()
    server = am.Reconstructor(GEOMETRY, operator="astra", method="ep", solver="lalm", device="cpu")
    server(SCANS[0], iterations=1)
    assert astra_objects() > before
    del server
    assert astra_objects() == before


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_call_and_the_server_lives_on():
    code = """
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
server = am.Reconstructor(here.GEOMETRY.replace(offset=0.3), threads=8, **here.OPTIONS)
scan = here.noisy_scan(server.geometry)
first = server(scan).image
for given in (scan, scan.replace(counts=[scan.counts] * 8)):
    asked = []
    try:
        server(given, iterations=10**9, cancel=lambda: asked.append(0) or (
            len(asked) == 60 and print("running", flush=True)))
    except KeyboardInterrupt:
        print((server(scan).image == first).all(), flush=True)
"""
    process = python(code)
    watchdog = threading.Timer(240, process.kill)
    watchdog.start()
    try:
        for _ in range(2):
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "True\n"
        assert output(process) == []
    finally:
        watchdog.cancel()
        process.kill()


@pytest.mark.parametrize("options", [{}, {"method": "ep", "solver": "lalm"}])
def test_slices_side_by_side_equal_single_calls(options):
    geometry = GEOMETRY.replace(offset=0.3)
    options = options | {"device": "cpu", "iterations": 5, "margin": 0, "threads": 8}
    scans = [noisy_scan(geometry, incident=10.0**power) for power in (3, 4, 5, 6)]
    counts, incident = (np.stack([getattr(s, n) for s in scans]) for n in ("counts", "incident"))
    stack = scans[0].replace(counts=counts, incident=incident[:, None, None])
    result = am.reconstruct(stack, dimensions=2, **options)
    for scan, image in zip(scans, result.image, strict=True):
        assert_array_equal(image, am.reconstruct(scan, **result.settings).image)


@pytest.mark.parametrize("jobs", [1, 2, 3, 6])
def test_jobs_side_by_side_keep_to_the_thread_limit(jobs):
    workers, running, most = Workers(4), set(), []

    def task(item):
        running.add(threading.get_ident())
        most.append(len(running))
        time.sleep(0.002)
        running.remove(threading.get_ident())
        return item

    sums = workers.stream(lambda job: job + sum(workers.map(task, range(8))), range(jobs), jobs)
    assert list(sums) == [job + 28 for job in range(jobs)] and 1 < max(most) <= 4


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["as is", "reversed"])
def test_a_users_own_operator_need_not_follow_the_geometry(order):
    matrix = am.Reconstructor(GEOMETRY, device="cpu").linear_operator()
    own = LinearOperator(
        matrix.shape, lambda x: (matrix @ x)[order], lambda y: matrix.T @ y[order], dtype="f4"
    )
    scan = SCANS[0].replace(counts=SCANS[0].counts[order, order])
    result = am.reconstruct(scan, operator=own, iterations=20)
    assert error(result.image, am.reconstruct(SCANS[0], iterations=20).image) < 0.03
