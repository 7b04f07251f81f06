"""What we hand to ASTRA, against the real ASTRA; and the pair, over a model of its kernels."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import center_of_mass

from mpf_gpu import ConeBeam, DeviceError, Grid, Pose, Scan
from mpf_gpu.core.cone_beam import view_vectors
from mpf_gpu.core.errors import GpuMemoryError
from mpf_gpu.fusion.data_term import measured_term
from mpf_gpu.fusion.prox import Prox
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection
from tests.cuda.cases import GRID, assert_same_picture, beam, blob, distance, noise

RATIOS = [0.5, 0.7, 1.0, 1.29, 1.4, 2.0]


def real_astra():
    pytest.importorskip("cupy")
    astra = pytest.importorskip("astra")
    from mpf_gpu.backends.cuda import projector

    return astra, projector


@given(
    angle=st.floats(-400, 400),
    roll=st.floats(-180, 180),
    centre=st.tuples(st.floats(-50, 900), st.floats(-50, 700)),
    point=st.tuples(*[st.floats(-20, 20)] * 3),
)
def test_astra_projects_a_point_where_our_conventions_put_it(angle, roll, centre, point):
    astra, projector = real_astra()
    geometry = ConeBeam(147.1, 569.4, 0.254, (961, 768), [0, angle], centre, roll)
    (x, y, z), t, a = point, np.radians(angle), np.radians(roll)
    zoom = 569.4 / (147.1 - x * np.sin(t) + y * np.cos(t)) / 0.254
    u, v = zoom * (x * np.cos(t) + y * np.sin(t)), zoom * z
    wanted = centre[1] + u * np.cos(a) + v * np.sin(a), centre[0] + v * np.cos(a) - u * np.sin(a)
    found = astra.experimental.projectPoint(projector.projection_geometry(geometry), *point, 1)
    assert_allclose(found, wanted, atol=1e-3, rtol=0)


def test_astra_takes_the_grid_as_we_mean_it():
    astra, projector = real_astra()
    link = astra.data3d.link("-vol", projector.volume_geometry(GRID), noise(0, *GRID.shape))
    window = astra.data3d.get_geometry(link)["options"]
    astra.data3d.delete(link)
    edges = [[window[f"Window{end}{axis}"] for end in ("Min", "Max")] for axis in "XYZ"]
    assert_allclose(edges, [[-8.05, 9.45], [-3.65, 2.85], [-2.45, 3.05]], atol=1e-6)


@pytest.mark.parametrize("ratio", RATIOS)
def test_the_pair_gives_a_blobs_line_integrals_and_is_near_a_transpose(gpu, ratio):
    geometry, centre = beam(ratio), np.array([3, -0.4, 0.3])
    source, first, col_step, row_step = (v[:, None, None] for v in view_vectors(geometry))
    row, col = np.indices(geometry.detector_shape)[..., None]
    ways = first - source + row * row_step + col * col_step
    miss = np.linalg.norm(np.cross(ways, centre - source), axis=-1) / np.linalg.norm(ways, axis=-1)
    wanted = np.sqrt(2 * np.pi) * np.exp(-(miss**2) / 2)
    grid = Grid((17, 19, 35), 0.5, GRID.centre_mm)
    pair, volume = gpu.projector(geometry, grid), blob(grid, centre, 1.0)
    rays = pair.forward(gpu.asarray(volume))
    found = pair.unpack(rays).get()
    assert_same_picture(found, wanted)
    assert_allclose(*([center_of_mass(view) for view in v] for v in (found, wanted)), atol=0.03)
    there, back = float((rays * rays).sum()), (pair.back(rays).get() * volume).sum()
    assert back == pytest.approx(there, rel=0.05)


def test_back_keeps_the_scale_of_oblique_rays(gpu, cpu):
    geometry, grid = ConeBeam(12, 24, 1.0, (61, 61), [0, 90]), Grid((3, 3, 3), 0.5, (0, 0, 7))
    ones = np.ones(geometry.projections_shape, np.float32)
    pair, exact = gpu.projector(geometry, grid), cpu.projector(geometry, grid)
    found = pair.back(pair.pack(gpu.asarray(ones))).get()
    assert_allclose(found, exact.back(exact.pack(ones)), rtol=0.01)


def test_voxels_outside_the_support_are_neither_read_nor_written(gpu):
    support, volume = noise(0, *GRID.shape) > 0, noise(1, *GRID.shape)
    whole, masked = (gpu.projector(beam(), GRID, s) for s in (None, gpu.xp.asarray(support)))
    rays = masked.forward(gpu.asarray(volume))
    assert_array_equal(rays.get(), whole.forward(gpu.asarray(volume * support)).get())
    assert_array_equal(masked.back(rays).get(), whole.back(rays).get() * support)
    for pair in (whole, masked):
        onto = gpu.asarray(volume)
        assert pair.back(rays, onto) is onto
        assert_allclose(onto.get(), volume + pair.back(rays).get(), atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 5, 7), (3, 1, 7), (3, 5, 7)])
def test_a_sinogram_is_a_copy_that_astra_links(gpu, shape):
    geometry = ConeBeam(40, 100, 1, shape[1:], np.arange(shape[0]))
    pair, values = gpu.projector(geometry, Grid(shape, 0.4)), noise(0, *shape)
    projections = gpu.asarray(values)
    sinogram = pair.pack(projections)
    assert_array_equal(pair.unpack(sinogram).get(), values)
    assert pair.forward(pair.back(sinogram)).shape == sinogram.shape
    sinogram += 1
    assert_array_equal(projections.get(), values)


@pytest.mark.parametrize("ratio", [0.5, 1.0])
def test_fdk_agrees_with_the_cpu_and_is_no_noisier(gpu, cpu, ratio):
    geometry, volume = beam(ratio, views=48), blob(GRID, (2, 0, 0.3), 1.0)
    pair = cpu.projector(geometry, GRID)

    def both(projections):
        return [
            b.to_host(filtered_back_projection(b, b.asarray(projections), geometry, GRID))
            for b in (gpu, cpu)
        ]

    assert distance(*both(pair.unpack(pair.forward(volume)))) < 0.05
    found, wanted = both(noise(0, *geometry.projections_shape))
    # Read at one point a voxel, as ASTRA does it, fine pixels would alias their noise.
    assert found.std() < 1.1 * wanted.std()


@pytest.mark.parametrize("ratio", RATIOS)
def test_the_prox_converges_on_the_unmatched_pair(machine, gpu, ratio):
    grid, geometry = Grid((4, 7, 7), 0.5), beam(ratio, 12, (4.0, 7.0))
    pair, zero = gpu.projector(geometry, grid), gpu.asarray(np.zeros(grid.shape))
    voxels = gpu.asarray(np.eye(grid.size).reshape(-1, *grid.shape))
    matrix = np.array([pair.unpack(pair.forward(v)).get().ravel() for v in voxels], float).T
    truth = blob(grid, (0.5, 0, 0), 1.0) + (blob(grid, (-1, 1, 0), 0.7) > 0.5)
    data = matrix @ truth.ravel()
    data += 0.01 * data.max() * noise(0, len(data))
    rays = gpu.asarray(data.reshape(geometry.projections_shape))
    scan = Scan(rays, geometry, weights=gpu.xp.ones_like(rays))
    term = measured_term(gpu, scan, ScanGrid(Pose(), grid, grid))
    prox = Prox(gpu, term, zero, (0.1 * term.hessian) ** -0.5)

    def cost(x):
        return np.square(matrix @ x - data).sum() + prox.precision * x @ x

    costs = []
    for _ in range(12):
        waits = len(machine.downloads)
        x = prox(zero, 5)
        assert len(machine.downloads) == waits, "a CG step waited for the GPU"
        costs.append(cost(x.get().ravel().astype(float)))
    least = cost(
        np.linalg.solve(matrix.T @ matrix + prox.precision * np.eye(grid.size), data @ matrix)
    )
    assert (np.diff(costs) < 1e-5 * least).all()
    assert costs[3] < 1.02 * least


def test_the_pool_gives_way_to_astra_only_when_it_must(machine, gpu):
    pair, volume = gpu.projector(beam(), GRID), gpu.asarray(np.ones(GRID.shape))
    machine.idle = 10**9
    wanted = pair.forward(volume).get()
    assert machine.idle
    machine.idle = machine.capacity - machine.used - wanted.nbytes - 100
    assert_array_equal(pair.forward(volume).get(), wanted)
    assert not machine.idle


def test_a_failure_in_astra_is_an_error(machine, gpu):
    geometry = beam(views=1)
    pair, volume = gpu.projector(geometry, GRID), gpu.asarray(np.ones(GRID.shape))
    machine.capacity = machine.used + 4 * np.prod(geometry.projections_shape) + 100
    with pytest.raises(DeviceError, match=r"ASTRA failed.*cuda:1 is out of memory"):
        pair.forward(volume)


def test_a_failure_with_memory_to_spare_is_not_blamed_on_memory(gpu):
    astra = sys.modules["astra"]

    def fail(*arguments):
        raise astra.log.AstraError("Failed to perform FP")

    astra.experimental.do_composite_FP = fail
    with pytest.raises(DeviceError, match="memory to spare") as caught:
        gpu.projector(beam(), GRID).forward(gpu.asarray(np.ones(GRID.shape)))
    assert not isinstance(caught.value, GpuMemoryError)


def test_one_projector_of_astras_serves_every_geometry(machine, gpu):
    for views in (1, 2):
        pair = gpu.projector(beam(views=views), GRID)
        pair.back(pair.forward(gpu.asarray(np.ones(GRID.shape))))
    assert machine.projectors_made == 1


def test_a_grid_too_long_for_a_texture_is_refused(gpu):
    with pytest.raises(DeviceError, match="at most 16384"):
        gpu.projector(beam(), Grid((20000, 1, 1), 1e-4))


def test_filters_work_in_pieces(gpu, cpu, monkeypatch):
    monkeypatch.setattr("mpf_gpu.backends.cuda.transfers._CHUNK_ELEMENTS", 300)
    values, gains = noise(0, 5, 7, 9), np.hypot(np.fft.fftfreq(8)[:, None], np.fft.rfftfreq(18))
    found, wanted = (b.to_host(b.filter_rows(b.asarray(values), gains[1])) for b in (gpu, cpu))
    assert_allclose(found, wanted, atol=1e-5)
    found, wanted = (
        b.to_host(b.filter_slices(b.asarray(values), b.asarray(gains), (8, 18))) for b in (gpu, cpu)
    )
    assert_allclose(found, wanted, atol=1e-5)
