"""A GPU that is too small for the run: pinned memory, pieces, and dropping a tier."""

from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from benchmarks.full_size import SCANS
from mpf_gpu import simulate
from mpf_gpu.backends.tiers import Tier, tiered_backend
from mpf_gpu.core.options import Settings
from mpf_gpu.core.pose import index_map
from mpf_gpu.core.resources import Resources
from mpf_gpu.methods.table import METHODS
from mpf_gpu.runtime.plan import Plan
from tests.cuda.cases import GRID, PART, beam, blob, distance, noise, on_gpu, scans_of

pytestmark = pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")

RUN = {"grid": simulate.fitting_grid(PART, 24), "method": "mpf", "iterations": 2}
TURN = mpf.Pose.from_euler_deg((50, 20, -35), (0.4, 0.1, -0.3))
# They read each element once, so they may work on pinned memory where it lies.
STREAMING_KERNELS = {"mann_update", "cg_dot", "cg_turn", "cg_line", "cg_move", "add_partials"}
STREAMING_KERNELS |= {"ray_residuals"}


@pytest.fixture(params=[Tier.OFFLOADED, Tier.STREAMED], ids=lambda tier: tier.name)
def cramped(request, machine, gpu):
    """Return `work(backend)` on a roomy GPU, and on one with only `room` bytes to spare."""

    def both(room, work):
        wanted = [gpu.to_host(array) for array in work(gpu)]
        whole, machine.capacity = machine.launches.total(), machine.used + room
        backend = tiered_backend(gpu, request.param, np.inf, 10**9)
        with backend.active():
            found = [backend.to_host(array) for array in work(backend)]
        assert machine.launches.total() > 2 * whole, "the work was not cut in pieces"
        assert not machine.pinned_launches
        assert bool(machine.bus["overlapped"]) == (request.param is Tier.OFFLOADED)
        return zip(found, wanted, strict=True)

    return both


@pytest.mark.parametrize(("ratio", "roll_deg"), [(1.0, 0.0), (0.4, 0.0), (2.0, 0.0), (1.0, 5.0)])
def test_a_projector_in_pieces_is_the_whole_one(cramped, ratio, roll_deg):
    geometry, support = beam(ratio, views=5, roll_deg=roll_deg), noise(0, *GRID.shape) < 1
    volume, rays = noise(1, *GRID.shape) ** 2, noise(2, *geometry.projections_shape) ** 2

    def work(backend):
        pair = backend.projector(geometry, GRID, backend.xp.asarray(support))
        yield pair.unpack(pair.forward(backend.asarray(volume)))
        yield pair.back(pair.pack(backend.asarray(rays)))
        yield pair.back(pair.pack(backend.asarray(rays)), backend.asarray(volume).copy())

    for found, wanted in cramped(24 * rays[0].size + volume.nbytes, work):
        assert distance(found, wanted) < 1e-4


@pytest.mark.parametrize("order", [1, 3])
def test_resampling_in_boxes_is_that_of_the_whole(cramped, order):
    grid, out = mpf.Grid((50, 61, 70), 0.5), mpf.Grid((45, 70, 52), 0.6)
    volume, matrix = noise(0, *grid.shape), index_map(TURN, grid, out)
    ((found, wanted),) = cramped(
        (order + 1) * volume.nbytes // 2,
        lambda b: [b.resample(b.asarray(volume), matrix, out.shape, order)],
    )
    np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_bm4d_in_slabs_has_the_bits_of_the_whole(cramped):
    volume = noise(0, 120, 7, 7)

    def work(backend):
        first, matches = backend.bm4d(backend.asarray(volume), 0.5, 1, None, True)
        return first, matches, backend.bm4d(first, 0.2, 1, matches)[0]

    for found, wanted in cramped(4 * volume.nbytes, work):
        np.testing.assert_array_equal(found, wanted)


def test_total_variation_in_slabs_has_the_bits_of_the_whole(cramped):
    noisy, steps = np.abs(noise(0, 2, 90, 6, 9))
    steps *= steps > 0.1

    def work(backend):
        flux = backend.asarray(0.1 * noise(1, 3, *noisy.shape))
        return backend.shrink_variation(*map(backend.asarray, (noisy, steps)), flux, 5, 2, 3), flux

    for found, wanted in cramped(4 * noisy.nbytes, work):
        np.testing.assert_array_equal(found, wanted)


def test_filters_and_pixel_weights_in_pieces_are_those_of_the_whole(cramped):
    grid = mpf.Grid((24, 13, 15), 0.5)
    metal, solid = blob(grid, (1, 0, 0), 1.5), blob(grid, (0, 0, 0), 3.0)
    gains = np.hypot(np.fft.fftfreq(16)[:, None], np.fft.rfftfreq(18))
    maps = [index_map(pose, grid, grid) for pose in (mpf.Pose(), TURN)]

    def work(backend):
        a, b = backend.asarray(metal), backend.asarray(solid)
        yield backend.filter_rows(a, gains[1])
        yield backend.filter_slices(a, backend.asarray(gains), (16, 18))
        yield backend.softmax_weights([a, b], maps, grid.shape, 5.0)
        yield backend.distortion(beam(views=8, field_mm=(15, 12)), grid, a, b, 1.0)

    *exact, image = cramped(40_000, work)
    assert all(distance(*pair) < 1e-5 for pair in exact)
    # In pieces it is made by ASTRA's projectors instead of our own kernels.
    assert distance(*image) < 0.05


def run_then_shrink(machine, **settings):
    """Return a run on a roomy GPU, and leave that with only what the solve held between steps."""
    held = []

    def progress(stage, done, total):
        if stage.startswith(("Fusing", "Round")):
            held.append(machine.used)

    result = mpf.reconstruct(scans_of(24), **settings, progress=progress)
    assert not machine.pinned_peak
    machine.capacity = max(held)
    return result


@pytest.fixture
def whole(machine):
    result = run_then_shrink(machine, **RUN, device="cuda:1")
    machine.launches.clear()
    return result


@pytest.mark.parametrize("planned", [True, False])
def test_a_run_too_large_for_the_gpu_overflows_into_pinned_memory(
    machine, whole, monkeypatch, planned
):
    if not planned:
        monkeypatch.setattr(Plan, "tier", Tier.RESIDENT)
    result = mpf.reconstruct(scans_of(24), **RUN, device="cuda:1")
    assert distance(result.volume, whole.volume) < 1e-3
    assert machine.launches["mann_update"] == 2
    assert "mann_update" in machine.pinned_launches
    assert machine.pinned_launches <= STREAMING_KERNELS
    assert ["filled up" in note for note in set(result.notes) - set(whole.notes)] == (
        [] if planned else [True]
    )


@pytest.mark.parametrize("tier", [Tier.OFFLOADED, Tier.STREAMED], ids=lambda tier: tier.name)
def test_poly_mpf_does_all_its_heavy_work_on_a_small_gpu(machine, monkeypatch, tier):
    run = RUN | {"method": "poly-mpf", "iterations": 1, "inner_iterations": 2, "device": "cuda:1"}
    wanted, kernels = run_then_shrink(machine, **run), set(machine.launches)
    machine.launches.clear()
    monkeypatch.setattr(Plan, "tier", tier)
    found = mpf.reconstruct(scans_of(24), **run)
    assert set(machine.launches) == kernels
    assert machine.pinned_launches <= STREAMING_KERNELS
    assert bool(machine.pinned_peak) == (tier is Tier.OFFLOADED)
    assert found.notes == wanted.notes
    assert distance(found.volume, wanted.volume) < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_size_is_planned_for_24_gb_even_if_the_part_fills_the_field(method):
    geometries, grid = [geometry for geometry, _ in SCANS], mpf.Grid((896,) * 3, 0.065625)
    how = METHODS[method], Settings(method), Resources()
    plan = Plan(geometries, (), grid, *how, 10**8, True, 256 * 10**9, 23 * 10**9, 1)
    assert plan.refusal() is None
    assert plan.tier is Tier.OFFLOADED
    assert replace(plan, free=20 * 10**9).tier is Tier.STREAMED


def test_with_no_memory_to_pin_the_run_goes_on_streamed_from_its_checkpoint(
    machine, whole, tmp_path, monkeypatch
):
    monkeypatch.setattr("mpf_gpu.runtime.loop.CHECKPOINT_SHARE", float("inf"))
    steps = []

    def progress(stage, done, total):
        if stage == "Fusing":
            steps.append(done)
            machine.pinnable = 0 if done else machine.pinnable

    result = mpf.reconstruct(
        scans_of(24), **RUN, device="cuda:1", checkpoints=tmp_path, progress=progress
    )
    assert steps == [0, 1, 1, 2]
    assert any("streamed from the host" in note for note in result.notes)
    assert result.settings["device"] == "cuda:1"
    assert distance(result.volume, whole.volume) < 0.01


def test_a_gpu_too_small_for_the_least_piece_is_refused(machine, whole):
    with pytest.raises(mpf.InputError, match=r"on the GPU even in pieces.*would fit"):
        mpf.reconstruct(scans_of(24), simulate.fitting_grid(PART, 200), device="cuda:1")


def test_a_checkpoint_on_a_gpu_resumes_to_the_bit_and_on_the_cpu(machine, tmp_path, monkeypatch):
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
