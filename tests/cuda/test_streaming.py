"""A card that is too small for the run, and cards on Dask workers."""

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate
from mpf_gpu.backends.streamed import StreamedBackend
from tests.cuda.cases import GRID, PART, beam, distance, noise, on_gpu, scans_of

pytestmark = pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")

RUN = {"grid": simulate.fitting_grid(PART, 24), "method": "mpf", "iterations": 2}


@pytest.mark.parametrize(("ratio", "roll_deg"), [(1.0, 0.0), (0.4, 0.0), (2.0, 0.0), (1.0, 5.0)])
def test_a_projector_in_pieces_is_the_whole_one(gpu, ratio, roll_deg):
    geometry, support = beam(ratio, views=5, roll_deg=roll_deg), noise(0, *GRID.shape) < 1
    volume, rays = noise(1, *GRID.shape) ** 2, noise(2, *geometry.projections_shape) ** 2
    streamed = StreamedBackend(gpu)
    streamed.piece_elements = 1500
    whole = gpu.projector(geometry, GRID, gpu.xp.asarray(support))
    pieces = streamed.projector(geometry, GRID, support)
    forward = whole.unpack(whole.forward(gpu.asarray(volume)))
    assert distance(pieces.forward(volume), forward.get()) < 1e-4
    assert distance(pieces.back(rays), whole.back(whole.pack(gpu.asarray(rays))).get()) < 1e-4


def test_a_run_too_large_for_the_card_is_streamed_through_it(machine):
    whole = mpf.reconstruct(scans_of(24), **RUN, device="cuda:1")
    machine.capacity, machine.peak = machine.peak // 4, 0
    machine.launches.clear()
    streamed = mpf.reconstruct(scans_of(24), **RUN, device="cuda:1")
    assert any("bm4d" in kernel for kernel in machine.launches)
    assert streamed.settings["device"] == "cuda:1"
    assert distance(streamed.volume, whole.volume) < 1e-3
    with pytest.raises(mpf.InputError, match=r"on the GPU even in pieces.*would fit"):
        mpf.reconstruct(scans_of(24), simulate.fitting_grid(PART, 200), device="cuda:1")


def test_a_checkpoint_on_a_card_resumes_to_the_bit_and_on_the_cpu(machine, tmp_path, monkeypatch):
    monkeypatch.setattr("mpf_gpu.runtime.loop.CHECKPOINT_SHARE", float("inf"))
    scans, run = on_gpu(scans_of(24)), RUN | {"checkpoints": tmp_path}

    def stop(stage, done, total):
        if (stage, done) == ("Fusing", 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mpf.reconstruct(scans, **run, progress=stop)
    halfway = (tmp_path / "checkpoint-1.npz").read_bytes()
    resumed = mpf.reconstruct(scans, **run, resume=True).volume.get()
    np.testing.assert_array_equal(resumed, mpf.reconstruct(scans, **RUN).volume.get())
    (tmp_path / "checkpoint-1.npz").write_bytes(halfway)
    with pytest.warns(mpf.DataWarning, match="another kind of device"):
        moved = mpf.reconstruct(scans_of(24), **run, resume=True, device="cpu")
    assert distance(moved.volume, resumed) < 0.08


def test_dask_workers_keep_their_agents_on_their_cards(machine):
    distributed = pytest.importorskip("distributed")
    from tests.runtime.test_cluster import LOOPBACK

    held = []
    with (
        distributed.LocalCluster(
            n_workers=2, processes=False, protocol="tcp", **LOOPBACK
        ) as servers,
        distributed.Client(servers, set_as_default=False) as client,
    ):
        spread = mpf.reconstruct(
            on_gpu(scans_of(24)),
            **RUN,
            device="cuda:0",
            client=client,
            progress=lambda stage, done, _: held.append(machine.used),
        )
    assert spread.volume.device.id == 1
    assert machine.gpus_used == {0, 1}
    assert held[-1] > held[0]
    whole = mpf.reconstruct(scans_of(24), **RUN, device="cuda:0")
    assert distance(spread.volume.get(), whole.volume) < 1e-3
