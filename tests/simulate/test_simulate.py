import importlib
from dataclasses import replace

import numpy as np
import pytest

from mpf_gpu import ConeBeam, Grid, Pose
from mpf_gpu import simulate as sim
from mpf_gpu.simulate.materials import mean_attenuation
from mpf_gpu.simulate.rays import path_lengths
from mpf_gpu.simulate.scanner import transmission
from tests.parts import HOUSING, PARTS, on_fixture, random_part, random_pose

EXACT = {"air_counts": None, "polychromatic": False, "scatter": 0, "fine": 1}


def test_the_central_ray_crosses_nested_solids_by_their_widths():
    part = sim.Part(
        (
            sim.box("fe", (0, 0, 0), (9, 9, 9)),
            sim.cylinder("air", (0, 0, 0), (8, 8, 8)),
            sim.ball("pmma", (0, 1, 0), 3),
            sim.box("foam", (0, 12, 0), (5, 2, 5)),
        )
    )
    lengths = path_lengths(part, ConeBeam(100, 300, 1, (9, 9), [0]), Pose())
    seen = {material: length[0, 4, 4] for material, length in lengths.items()}
    assert seen == pytest.approx({"fe": 2, "pmma": 6, "foam": 4}, abs=1e-4)


def test_solids_that_cross_are_refused():
    part = sim.Part((sim.ball("pmma", (0, 0, 0), 5), sim.ball("fe", (5, 0, 0), 1)))
    with pytest.raises(ValueError, match="crosses"):
        sim.simulate_scan(part, sim.fitting_geometry(part, 8))


@pytest.mark.parametrize("name", [*PARTS, "random", "fixture"])
def test_a_far_view_holds_the_mass_of_the_truth(name):
    rng = np.random.default_rng(0)
    pose = random_pose(rng)
    part = PARTS.get(name) or (random_part(rng) if name == "random" else on_fixture(HOUSING, pose))
    grid = sim.fitting_grid(part, 48)
    geometry = ConeBeam(1e4, 1e4, grid.voxel_mm / 4, (192, 192), [33])
    view = sim.simulate_scan(part, geometry, pose, **EXACT).projections
    mass = sim.truth(part, grid).attenuation.sum() * grid.voxel_mm**3
    assert view.sum() * geometry.pixel_mm**2 == pytest.approx(mass, rel=0.06)


def test_counts_and_line_integrals_tell_the_same():
    geometry = sim.fitting_geometry(HOUSING, 24, views=4)
    views, flat, dark = (a.astype(float) for a in sim.simulate_counts(HOUSING, geometry))
    clean = np.exp(-sim.simulate_scan(HOUSING, geometry, air_counts=None).projections)
    deviates = (views - dark - clean * (flat - dark)) / np.sqrt(clean * (flat - dark))
    assert deviates.std() == pytest.approx(1, abs=0.1)


def test_the_score_sees_a_filled_pore_and_lost_metal_on_any_grid():
    truth = sim.truth(HOUSING, Grid((40, 44, 50), 0.8, (1, -2, 0.5)))
    perfect = {"error": 0, "pores": 1, "metal": 1, "host": mean_attenuation("pmma")}
    assert sim.score(truth, truth.attenuation) == pytest.approx(perfect, abs=1e-4)
    spoilt = sim.Part(HOUSING.without_metal().solids[:-1])
    figures = sim.score(truth, sim.truth(spoilt, truth.grid).attenuation)
    assert figures["pores"] < 0.01
    assert figures["metal"] == 0
    assert figures["error"] > 1


def test_rays_and_scores_agree_with_the_reference(shared, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(shared / "reference")
    theirs, scorer = importlib.import_module("simulate"), importlib.import_module("score")
    casting = theirs.PARTS["casting"]
    part = sim.Part([sim.Solid(*vars(s).values()) for s in (casting.body, *casting.inserts)])
    setup = replace(theirs.OBLIQUE.binned(30), axis_shift_px=1.3, roll_deg=2)
    geometry = ConeBeam(
        setup.source_object_mm,
        setup.source_detector_mm,
        setup.pixel_mm,
        (30, 30),
        [7 * 360 / setup.views],
        (14.5, 14.5 + 1.3),
        2,
    )
    expected = casting.transmission(*setup.rays(7)).reshape(30, 2, 30, 2).mean((1, 3))
    seen = transmission(part, geometry, Pose(setup.rotation, setup.translation_mm))
    np.testing.assert_allclose(seen[0], expected, atol=1e-3)

    theirs.write_truth(casting, [setup], 48, tmp_path / "truth.npz")
    truth = sim.truth(part, Grid((48, 48, 48), theirs.FIELD_MM / 48))
    volume = truth.attenuation + np.random.default_rng(0).normal(0, 0.005, truth.grid.shape)
    assert sim.score(truth, volume) == pytest.approx(scorer.score(tmp_path, volume), abs=1e-3)
