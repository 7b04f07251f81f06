"""Dask workers with GPUs. They are threads of this process, so that they have the stand-ins."""

from contextlib import contextmanager

import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate
from tests.cuda.cases import PART, distance, on_gpu, scans_of
from tests.runtime.test_cluster import LOOPBACK, distributed

pytestmark = pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")

RUN = {"grid": simulate.fitting_grid(PART, 24), "method": "mpf", "iterations": 2}


@contextmanager
def threads(count, memory_each=0):
    with (
        distributed.LocalCluster(n_workers=count, processes=False, protocol="tcp", **LOOPBACK) as c,
        distributed.Client(c, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize(("method", "poses"), [("mpf", 1), ("mpf", 2), ("poly-mpf", 1)])
def test_cuda_all_puts_a_worker_on_each_gpu(machine, monkeypatch, method, poses):
    run = RUN | {"method": method, "iterations": 1, "inner_iterations": 2}
    monkeypatch.setattr("mpf_gpu.runtime.clients.local_workers", threads)
    spread = mpf.reconstruct(scans_of(24)[:poses], **run, device="cuda:all")
    assert machine.gpus_used == {0, 1}
    assert not any("share" in text for text in spread.warnings)
    alone = mpf.reconstruct(scans_of(24)[:poses], **run, device="cuda:0")
    assert distance(spread.volume, alone.volume) < 1e-4


def test_cuda_all_needs_no_dask_for_one_gpu(machine, monkeypatch):
    monkeypatch.setattr("mpf_gpu.runtime.clients.local_workers", None)
    machine.gpus = 1
    result = mpf.reconstruct(scans_of(24), RUN["grid"], method="fdk", device="cuda:all")
    assert result.settings["device"] == "cuda:0"


def test_workers_on_one_gpu_are_warned_of(machine):
    with threads(2) as client:
        spread = mpf.reconstruct(on_gpu(scans_of(24)), **RUN, device="cuda:0", client=client)
    assert spread.volume.device.id == 1
    assert any("share GPUs" in text for text in spread.warnings)
