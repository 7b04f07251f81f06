from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.correction.rings import remove_rings
from tests.parts import ALUMINIUM, NO_METAL

N = 80
# A thin wall and a wire, both of which stand still as a ring does.
TUBE = sim.Part(
    (
        sim.cylinder("al", (0, 0, 0), (20, 20, 15)),
        sim.cylinder("air", (0, 0, 0), (19.2, 19.2, 15)),
        sim.cylinder("fe", (0, 0, 0), (0.5, 0.5, 10)),
    )
)
LAYERS = sim.Part(
    tuple(
        sim.cylinder(["pmma", "filled"][k % 2], (0, 0, 0), (20 - 1.4 * k,) * 2 + (15,))
        for k in range(13)
    )
)
PARTS = {"tube": TUBE, "layers": LAYERS, "plastic": NO_METAL, "metal": ALUMINIUM}


@cache
def scanned(name, air_counts=40_000, col=N / 2 + 0.77):
    geometry = sim.fitting_geometry(PARTS[name], N, 60)
    geometry = replace(geometry, centre_px=((N - 1) / 2, col), roll_deg=0.4)
    return sim.simulate_scan(PARTS[name], geometry, air_counts=air_counts)


def pattern(kind):
    rng = np.random.default_rng(0)
    values = np.zeros((N, N), np.float32)
    if kind == "gain":
        values += rng.normal(0, 0.01, (N, N))
    elif kind == "columns":
        values[:, [7, 25, 35, 50, 61]] = (0.04, -0.04, 0.04, 0.04, -0.04)
    else:
        values[[10, 30, 40, 45], [8, 24, 50, 33]] = 0.3
    return values


def left_over(scan, fault):
    """The fault that is in the projections afterwards, with any harm done to the part."""
    cleaned, removed = remove_rings(select_backend("cpu"), scan.projections + fault, scan.geometry)
    assert removed
    return cleaned[0] - scan.projections[0]


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.parametrize("air_counts", [None, 300, 40_000])
@pytest.mark.parametrize("views", [60, 35], ids=["full", "short"])
def test_a_scan_with_no_rings_is_not_touched(name, air_counts, views):
    scan = scanned(name, air_counts)
    projections = scan.projections[:views]
    geometry = replace(scan.geometry, angles_deg=scan.geometry.angles_deg[:views])
    cleaned, removed = remove_rings(select_backend("cpu"), projections, geometry)
    assert cleaned is projections
    assert not removed


@pytest.mark.parametrize("name", ["tube", "plastic"])
@pytest.mark.parametrize("kind", ["gain", "columns", "pixels"])
def test_most_of_a_fixed_pattern_goes(name, kind):
    fault = pattern(kind)
    # It is the steps from column to column that the ramp filter turns into rings.
    assert np.diff(left_over(scanned(name), fault)).std() < 0.5 * np.diff(fault).std()


@pytest.mark.parametrize("col", [N / 2 + 0.77, N / 4], ids=["centred", "offset"])
@pytest.mark.parametrize("kind", ["gain", "columns"])
def test_a_centred_wall_and_wire_are_not_eaten(kind, col):
    scan = scanned("tube", col=col)
    grid = mpf.Grid((8, N, N), sim.fitting_grid(TUBE, N).voxel_mm)
    cleaned = replace(scan, projections=scan.projections + left_over(scan, pattern(kind)))
    true, found = mpf.fdk(scan, grid), mpf.fdk(cleaned, grid)
    radius = np.hypot(*(np.indices((N, N)) - (N - 1) / 2)) * grid.voxel_mm
    for place in (abs(radius - 19.6) < 0.3, radius < 0.8):
        assert found[:, place].mean() == pytest.approx(true[:, place].mean(), rel=0.03)


def test_the_real_cylinder_loses_its_rings_and_keeps_its_wall(shared):
    job = mpf.load_job(shared / "data/lab-cylinder/job.toml")
    scan, grid = job.scans[0], mpf.Grid((20, 130, 130), 0.5, (0, 0, 15))
    cleaned, _ = remove_rings(select_backend("cpu"), scan.projections, scan.geometry)
    circles = np.hypot(*(np.indices(grid.shape[1:]) - 64.5)).round().astype(int)

    def rings_and_wall(projections):
        volume = mpf.fdk(replace(scan, projections=projections), grid)
        profiles = np.array([ndimage.mean(image, circles, np.arange(2, 60)) for image in volume])
        # The infill runs on from slice to slice, and the rings do not.
        return np.diff(profiles[:, :40], axis=0).std(), profiles.mean(axis=0)[45:].max()

    before, after = rings_and_wall(scan.projections), rings_and_wall(cleaned)
    assert after[0] < 0.3 * before[0]
    assert after[1] == pytest.approx(before[1], rel=0.03)
