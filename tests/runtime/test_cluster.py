"""A real scheduler and two worker processes, on loopback."""

import os
import signal
import threading
import time

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.runtime import cluster, worker

distributed = pytest.importorskip("distributed")

# The voxels are fine enough for the denoiser to have two slabs.
RUN = {"grid": mpf.Grid((32, 56, 60), 0.85), "iterations": 5, "device": "cpu"}
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def two_workers():
    with (
        # A busy machine may take longer to restart a killed worker than a cluster waits by default.
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "5m"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as servers,
        distributed.Client(servers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(two_workers):
    two_workers.wait_for_workers(2, timeout=120)
    return two_workers


@pytest.fixture(scope="module")
def local(scans):
    return mpf.reconstruct(scans, **RUN)


def test_each_scan_stays_on_its_worker_and_the_volume_is_the_local_one(
    client, scans, local, monkeypatch
):
    sent, submit = [], cluster._Session.submit

    def noting(session, address, task, *arguments):
        sent.append((task, address, arguments))
        return submit(session, address, task, *arguments)

    monkeypatch.setattr(cluster._Session, "submit", noting)
    result = mpf.reconstruct(scans, **RUN, client=client)
    np.testing.assert_array_equal(result.volume, local.volume)
    assert result.warnings == local.warnings
    homes = {given[0]: address for task, address, given in sent if task is worker.create}
    assert len(set(homes.values())) == len(homes) == 2
    calls = [(address, *given) for task, address, given in sent if task is worker.call]
    assert sum(call[2] == "__call__" for call in calls) == 10
    assert all(homes[name] == address for address, name, *_ in calls)
    assert {address for task, address, _ in sent if task is worker.denoise} == set(homes.values())

    def agents_held():
        return sum(map(len, worker._objects.values()))

    for _ in range(200):
        if not any(client.run(agents_held).values()):
            break
        time.sleep(0.05)
    assert not any(client.run(agents_held).values())


def test_a_worker_killed_between_calls_costs_one_iteration_and_no_bits(
    client, scans, local, every_iteration
):
    steps, victim = [], min(client.run(os.getpid).values())

    def progress(stage, done, total):
        if stage == "Fusing":
            steps.append(done)
            if steps == [0, 1, 2, 3]:
                os.kill(victim, signal.SIGKILL)

    with pytest.warns(mpf.DataWarning, match="worker .* was lost"):
        result = mpf.reconstruct(scans, **RUN, client=client, progress=progress)
    np.testing.assert_array_equal(result.volume, local.volume)
    assert steps == [0, 1, 2, 3, 2, 3, 4, 5]


def test_one_killed_in_a_call_costs_no_more_and_its_checkpoint_resumes_locally(
    client, scans, local, tmp_path, every_iteration, monkeypatch
):
    steps, pids, submit = [], client.run(os.getpid), cluster._Session.submit
    lives = [1]

    def killing(session, address, task, *arguments):
        future = submit(session, address, task, *arguments)
        is_step = task is worker.call and arguments[1] == "__call__"
        if is_step and steps[-1] == 2 and address == min(pids) and lives:
            lives.clear()
            os.kill(pids[address], signal.SIGKILL)
        return future

    def progress(stage, done, total):
        if stage == "Fusing":
            steps.append(done)
            if done == 4:
                raise KeyboardInterrupt

    monkeypatch.setattr(cluster._Session, "submit", killing)
    with pytest.warns(mpf.DataWarning, match="was lost"), pytest.raises(KeyboardInterrupt):
        mpf.reconstruct(scans, **RUN, client=client, checkpoints=tmp_path, progress=progress)
    assert steps[:3] + steps[-3:] == [0, 1, 2, 2, 3, 4]
    result = mpf.reconstruct(scans, **RUN, checkpoints=tmp_path, resume=True)
    np.testing.assert_array_equal(result.volume, local.volume)


def test_a_denoiser_that_cannot_travel_and_separate_solves_work(client, scans):
    unsendable = threading.Lock()

    def denoiser(volume, sigma):
        with unsendable:
            return 0.9 * volume

    run = {"method": "average", "iterations": 2, "denoiser": denoiser, "device": "cpu"}
    spread = mpf.reconstruct(scans, **run, client=client)
    np.testing.assert_array_equal(spread.volume, mpf.reconstruct(scans, **run).volume)


def test_what_the_workers_cannot_do_is_told_before_the_work(client, scans, monkeypatch):
    def fail(*_):
        pytest.fail("the work began")

    with pytest.raises(mpf.DeviceError, match="cuda:99"):
        mpf.reconstruct(scans, device="cuda:99", client=client, progress=fail)
    with pytest.raises(mpf.InputError, match="Client"):
        mpf.reconstruct(scans, client=client.scheduler.address, progress=fail)
    monkeypatch.setattr(mpf, "__version__", "99.0")
    with pytest.raises(mpf.DeviceError, match="same release"):
        mpf.reconstruct(scans, client=client, progress=fail)


def test_a_scheduler_with_no_worker_is_given_up(scans, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_S", 0.1)
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as servers,
        cluster.connected(servers.scheduler_address) as client,
        pytest.raises(mpf.DeviceError, match="no worker"),
    ):
        mpf.reconstruct(scans, client=client)
