"""A real scheduler and two worker processes, on loopback."""

import os
import signal
import threading
import time

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.pipeline import cluster, worker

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
    sent, submit = [], cluster._Shift.submit

    def noting(shift, address, task, *arguments):
        sent.append((task, address, arguments))
        return submit(shift, address, task, *arguments)

    monkeypatch.setattr(cluster._Shift, "submit", noting)
    result = mpf.reconstruct(scans, **RUN, client=client)
    np.testing.assert_array_equal(result.volume, local.volume)
    assert result.warnings == local.warnings
    homes = {given[0]: address for task, address, given in sent if task is worker.hire}
    assert len(set(homes.values())) == len(homes) == 2
    calls = [(address, *given) for task, address, given in sent if task is worker.call]
    assert len(calls) == 10
    assert all(homes[name] == address for address, name, _ in calls)
    assert {address for task, address, _ in sent if task is worker.denoise} == set(homes.values())

    def agents_held():
        return sum(map(len, worker._staff.values()))

    for _ in range(200):
        if not any(client.run(agents_held).values()):
            break
        time.sleep(0.05)
    assert not any(client.run(agents_held).values())


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_killed_worker_costs_one_iteration_and_no_bits(
    client, scans, local, tmp_path, every_iteration, on_disk
):
    steps, victim = [], sorted(client.run(os.getpid).values())[on_disk]

    def progress(stage, done, total):
        if stage == "Fusing":
            steps.append(done)
            if steps == [0, 1, 2, 3]:
                os.kill(victim, signal.SIGKILL)

    folder = tmp_path if on_disk else None
    with pytest.warns(mpf.DataWarning, match="worker .* was lost"):
        result = mpf.reconstruct(scans, **RUN, client=client, checkpoints=folder, progress=progress)
    np.testing.assert_array_equal(result.volume, local.volume)
    assert steps == [0, 1, 2, 3, 2, 3, 4, 5]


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
