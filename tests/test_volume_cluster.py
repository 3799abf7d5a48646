"""Real worker processes, on the loopback address, which cannot see the client's folder."""

import os
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from small_stacks import stack

import astra_mars as am
from astra_mars.cli import main
from astra_mars.pipeline.plan import Plan
from astra_mars.volume.cluster import Cluster, most_memory

dask, distributed = map(pytest.importorskip, ["dask", "distributed"])

OPTIONS = {"model": "mine.npz", "iterations": 3}
TENTH_OF_A_HU = 2e-6


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=True,
        host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    scheduler = local_cluster(0)
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
    command += ["--host", "127.0.0.1", "--no-dashboard", "--no-nanny"]
    command += ["--dashboard-address", "127.0.0.1:0", "--nthreads"]
    workers = [
        subprocess.Popen([*command, threads], cwd=tmp_path_factory.mktemp("worker"))
        for threads in "12"
    ]
    try:
        with scheduler, distributed.Client(scheduler, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, workers
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.fixture
def local(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    am.load_model("mars2").save("mine.npz")
    stack(16).save("scan.npz")
    settings = am.reconstruct_volume("scan.npz", "local.npy", **OPTIONS)
    return np.load("local.npy"), settings


def test_the_command_gives_the_local_volume(cluster, local):
    address = cluster[0].scheduler.address
    flags = f"--model mine.npz --iterations 3 --scheduler {address}"
    assert main(f"reconstruct scan.npz -o far.npy {flags}".split()) == 0
    np.testing.assert_allclose(np.load("far.npy"), local[0], atol=TENTH_OF_A_HU)


def test_a_local_run_resumes_on_a_cluster_with_bounded_work_in_flight(cluster, local, monkeypatch):
    with pytest.raises(am.Cancelled):
        am.reconstruct_volume("scan.npz", "far.npy", callback=lambda n, _: n == 2, **OPTIONS)
    sent, ahead = [], []

    submit = cluster[0].submit

    def noted(call, **options):
        sent.extend(task.work.block.kept[0] for task in call.args[1:])
        return submit(call, **options)

    monkeypatch.setattr(cluster[0], "submit", noted)
    settings = am.reconstruct_volume(
        "scan.npz",
        "far.npy",
        client=cluster[0],
        callback=lambda done, _: ahead.append(len(sent) + 2 - done),
        **OPTIONS,
    )
    assert len(set(sent)) == len(sent) == 14 and max(ahead) <= 2 * 3
    assert settings["model"] == "mine.npz" and cluster[0].status == "running"
    np.testing.assert_allclose(np.load("far.npy"), local[0], atol=TENTH_OF_A_HU)


def test_a_worker_s_refusal_reaches_the_caller(cluster, local):
    with pytest.raises(am.InputError, match="memory=0"):
        am.reconstruct_volume("scan.npz", "far.npy", client=cluster[0], operator="matrix", memory=0)
    assert not os.path.exists("far.npy.checkpoint")


def test_the_volume_is_whole_though_a_worker_is_killed(cluster, local):
    client, workers = cluster

    def kill(done, total):
        if done == 1:
            workers[1].kill()

    am.reconstruct_volume("scan.npz", "far.npy", client=client, callback=kill, **OPTIONS)
    assert workers[1].wait() != 0
    np.testing.assert_allclose(np.load("far.npy"), local[0], atol=TENTH_OF_A_HU)


def test_only_the_block_that_kills_workers_is_bad_and_not_one_queued_behind_it(monkeypatch):
    def solve(work=None):
        if work and work.block == 0:
            time.sleep(0.2)  # until the next block is waiting on this worker
            os._exit(1)
        return work and ("solved", set())

    def light(call, **options):
        """A real block would make each new worker load the kernels."""
        sent.extend(work.block for work in call.args[1:])
        return submit(solve, *call.args[1:], **options)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1) as scheduler,
        distributed.Client(scheduler, set_as_default=False) as client,
    ):
        sent, submit = [], client.submit
        monkeypatch.setattr(client, "submit", light)
        works = (SimpleNamespace(block=k) for k in range(4))
        ended = Cluster(client, Plan(None, {}, []), {}).map(works, 1)
        outcomes = {task.block: result for task, result in ended}
    assert sent.count(1) == 2, "Dask should have blamed the queued block too"
    assert "died" in str(outcomes.pop(0)) and outcomes == dict.fromkeys([1, 2, 3], "solved")


def test_a_wrong_address_is_refused(local):
    with pytest.raises(am.InputError, match="dask scheduler"):
        am.reconstruct_volume("scan.npz", "far.npy", client="nonsense://127.0.0.1")


def test_the_largest_worker_is_found_among_more_than_five():
    def scheduler_info(n_workers=5):  # as distributed 2025.5 has it
        limits = [1e9] * 5 + [3e9]
        listed = limits if n_workers == -1 else limits[:n_workers]
        return {"workers": {k: {"memory_limit": limit} for k, limit in enumerate(listed)}}

    assert most_memory(SimpleNamespace(scheduler_info=scheduler_info)) == 3e9
