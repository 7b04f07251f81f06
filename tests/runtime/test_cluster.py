"""A real scheduler and two worker processes, on loopback."""

import os
import signal
import threading
import time
import warnings
from collections import Counter
from contextlib import closing
from dataclasses import replace

import numpy as np
import psutil
import pytest

import mpf_gpu as mpf
from mpf_gpu.backends.cpu import CpuBackend, memory
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.runtime import actors, clients, cluster
from mpf_gpu.runtime.packing import unpack
from mpf_gpu.runtime.worker import Needs, Site
from tests.io.scans import chords
from tests.orbits import orbit, pixels_mm

distributed = pytest.importorskip("distributed")

# The voxels are fine enough for the denoiser to have two slabs.
RUN = {"method": "ray-mpf", "grid": mpf.Grid((32, 56, 60), 0.85), "iterations": 5, "device": "cpu"}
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


@pytest.fixture
def sent(monkeypatch):
    """The worker, the actor's method and the arguments of each call that the executor makes."""
    calls, start = [], cluster.DaskExecutor._start

    def noting(executor, addresses, method, rows):
        calls.extend((address, method, row) for address, row in zip(addresses, rows, strict=True))
        return start(executor, addresses, method, rows)

    monkeypatch.setattr(cluster.DaskExecutor, "_start", noting)
    return calls


def actors_left(client):
    for _ in range(200):
        if not any(held := client.run(lambda dask_worker: len(dask_worker.state.actors)).values()):
            break
        time.sleep(0.05)
    return sum(held)


def test_each_scan_stays_on_its_worker_and_the_volume_is_the_local_one(client, scans, local, sent):
    relayed = client.cluster.scheduler.handlers
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(relayed, "proxy", lambda **_: pytest.fail("it went through the scheduler"))
        result = mpf.reconstruct(scans, **RUN, client=client)
    np.testing.assert_array_equal(result.volume, local.volume)
    assert (result.warnings, result.notes) == (local.warnings, local.notes)
    homes = [address for address, method, _ in sent if method == "create"]
    assert len(set(homes[:2])) == len(set(homes[2:])) == 2
    assert client.direct_to_workers is None
    assert not actors_left(client)


@pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")
def test_one_scan_is_shared_out_evenly_among_three_workers(scans, sent):
    with clients.local_workers(3) as client:
        assert all(address.startswith("tcp://127.0.0.1:") for address in client.nthreads())
        processes = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        for method in ("ray-mpf", "poly-mpf"):
            run = RUN | {"method": method, "iterations": 1, "inner_iterations": 3}
            sent.clear()
            spread = mpf.reconstruct(scans[:1], **run, client=client).volume
            alone = mpf.reconstruct(scans[:1], **run).volume
            assert np.linalg.norm(spread - alone) < 1e-4 * np.linalg.norm(alone)
            views = Counter()
            for address, _, (_, task) in (call for call in sent if call[1] == "create"):
                for given in unpack(CpuBackend(), task):
                    geometry = getattr(given, "geometry", given)
                    views[address] += getattr(geometry, "projections_shape", [0])[0]
                    views[address] -= getattr(given, "lead", 0)
            assert (len(views), views.total()) == (3, len(scans[0].projections))
            assert min(views.values()) > 0.3 * views.total()
    assert not any(process.is_running() for process in processes)


class Scaler:
    def __init__(self, backend, factor):
        self.factor = factor

    def scale(self, shared, offset):
        scaled = {name: self.factor * volume + offset for name, volume in shared.items()}
        return scaled | {f"own{self.factor}": np.full((2, 3), offset, "f4")}, self.factor


def test_reduce_sums_volumes_and_sends_each_only_once(client, sent):
    volumes = {"odd": np.arange(105, dtype="f4").reshape(3, 5, 7), "one": np.ones((1, 1, 1), "f4")}
    needs = Needs(arrays=0, step=0, least=0, memory=None, scratch=None)
    with closing(cluster.DaskExecutor(CpuBackend(), client, "cpu", needs)) as executor:
        objects = [executor.create(Scaler, factor) for factor in (1, 2, 4)]
        sums, others = executor.reduce(objects, "scale", volumes, [(10,), (20,), (30,)])
    assert others == [1, 2, 4]
    for name, volume in volumes.items():
        np.testing.assert_array_equal(sums[name], 7 * volume + 60)
    np.testing.assert_array_equal(sums["own2"], np.full((2, 3), 20))
    parts = [row[0].arrays for _, method, row in sent if method == "put_parts"]
    assert sum(part.size for own in parts for part in own.values()) == 106


def test_workers_that_cannot_be_reached_are_called_through_the_scheduler(client, monkeypatch):
    def unreachable(address):
        raise OSError("No route to host")

    monkeypatch.setattr(client, "rpc", unreachable)
    needs = Needs(arrays=0, step=0, least=0, memory=None, scratch=None)
    with (
        collect_messages() as messages,
        closing(cluster.DaskExecutor(CpuBackend(), client, "cpu", needs)) as executor,
    ):
        assert executor.create(Scaler, 3).scale({"a": np.ones(2, "f4")}, 1)[0]["a"].sum() == 8
    assert "cannot be reached directly" in messages.notes[0]


def pause(client, address, paused):
    def set_threshold(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8

    client.run(set_threshold, workers=[address])
    while (client.scheduler_info()["workers"][address]["status"] == "paused") != paused:
        time.sleep(0.05)


@pytest.mark.parametrize("when", ["for a moment", "throughout", "in the solve"])
def test_a_paused_worker_is_waited_for_or_left_out(client, scans, sent, monkeypatch, when):
    sleeper, run = min(client.nthreads()), RUN | {"iterations": 1}
    monkeypatch.setattr(actors, "PAUSE_S", 0.2 if when == "throughout" else 60)
    waking = threading.Timer(1 if when == "for a moment" else 600, pause, (client, sleeper, False))

    def progress(stage, done, total):
        if when == "in the solve" and stage == "Calibrating":
            pause(client, sleeper, True)

    pause(client, sleeper, when != "in the solve")
    waking.start()
    try:
        with warnings.catch_warnings(action="ignore", category=mpf.DataWarning):
            result = mpf.reconstruct(scans, **run, client=client, progress=progress)
    finally:
        waking.cancel()
        pause(client, sleeper, False)
    left_out = when == "throughout"
    assert any(f"{sleeper} is paused" in text for text in result.warnings) == left_out
    assert (sleeper in {address for address, _, _ in sent}) != left_out


class Hoarder:
    def __init__(self, backend):
        self.arrays = [np.ones(10**7, "f4") for _ in range(12)]

    def measure(self):
        return memory.resident_bytes(), memory.spilled_bytes()


def test_a_worker_keeps_to_the_memory_or_is_refused(client):
    budget = max(client.run(memory.resident_bytes).values()) + 300 * 10**6
    needs = Needs(arrays=480e6, step=0, least=200e6, memory=budget, scratch=None)
    with closing(cluster.DaskExecutor(CpuBackend(), client, "cpu", needs)) as executor:
        held, spilled = executor.create(Hoarder).measure()
    assert held < budget
    assert spilled > 10**8
    with pytest.raises(mpf.InputError, match=r"worker at .* even if it spills"):
        cluster.DaskExecutor(CpuBackend(), client, "cpu", replace(needs, least=2 * budget))


def test_workers_that_see_the_same_gpus_take_one_each():
    def chosen(device, *visible):
        sites = [Site("node", k, list(gpus)) for k, gpus in enumerate(visible)]
        found, _ = actors.assign(sites, device, Site("node", -1, ["a"]), "a")
        return [(one.device, one.gpu_users, one.takes_turns) for one in found]

    assert chosen("cuda", "ab", "ab") == [("cuda:0", 1, True), ("cuda:1", 1, False)]
    assert chosen("auto", "bc", "b", "") == [
        ("cuda:1", 1, False),
        ("cuda:0", 1, False),
        ("auto", 1, False),
    ]
    assert chosen("cuda:1", "ab", "ab") == [("cuda:1", 2, True)] * 2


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
    steps, pids, start = [], client.run(os.getpid), cluster.DaskExecutor._start
    lives = [1]

    def killing(executor, addresses, method, rows):
        futures = start(executor, addresses, method, rows)
        if method == "call" and steps[-1] == 2 and addresses == [min(pids)] and lives:
            lives.clear()
            os.kill(pids[min(pids)], signal.SIGKILL)
        return futures

    def progress(stage, done, total):
        if stage == "Fusing":
            steps.append(done)
            if done == 4:
                raise KeyboardInterrupt

    monkeypatch.setattr(cluster.DaskExecutor, "_start", killing)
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
    alone = mpf.reconstruct(scans, **run).volume
    np.testing.assert_allclose(spread.volume, alone, atol=1e-4 * alone.max())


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


def test_workers_take_other_orbits(client):
    orbits = [orbit(90, (10, 24), 3, turns=3, rise=36), orbit(24, (24, 24), 3, lean=30)]
    scans = [mpf.Scan(chords(*pixels_mm(g), [((1, 0, 2), 11)]), g, mpf.Pose()) for g in orbits]
    shared, alone = (mpf.reconstruct(scans, iterations=2, client=c) for c in (client, None))
    assert np.abs(shared.volume - alone.volume).max() < 0.01 * alone.volume.max()


def test_a_scheduler_with_no_worker_is_given_up(scans, monkeypatch):
    monkeypatch.setattr(actors, "PATIENCE_S", 0.1)
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as servers,
        clients.connected(servers.scheduler_address) as client,
        pytest.raises(mpf.DeviceError, match="no worker"),
    ):
        mpf.reconstruct(scans, client=client)
