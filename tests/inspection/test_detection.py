"""What is found in a volume, and how it is measured, against the solids that it was made from."""

import math

import numpy as np
import pytest
from scipy import ndimage

from mpf_gpu import Grid, InputError
from mpf_gpu import simulate as sim
from mpf_gpu.inspection import measure
from mpf_gpu.inspection.defects import Thresholds, list_defects
from tests.inspection.block import (
    CLEAR_MM,
    DEFECTS,
    FLAWED,
    GRID,
    MATRIX,
    SOUND,
    defects_in,
    inside,
    rows_at,
    survey_of,
    volume_of,
)


@pytest.fixture(scope="module")
def survey():
    return survey_of(volume_of(FLAWED))


def test_each_defect_is_listed_once_with_its_kind_place_and_size(survey):
    defects = list_defects(survey, Thresholds())
    assert sorted(defects.table.kind) == sorted(DEFECTS)
    found = {row.kind: row for row in defects}
    for kind, solid in DEFECTS.items():
        assert [found[kind][n] for n in ("x_mm", "y_mm", "z_mm")] == pytest.approx(
            solid.centre_mm, abs=GRID.voxel_mm if kind == "gap" else 0.15
        )
    for kind in ("pore", "crack", "void"):
        assert found[kind].volume_mm3 == pytest.approx(DEFECTS[kind].volume_mm3, rel=0.15)
        assert found[kind].diameter_mm == pytest.approx(2 * DEFECTS[kind].half_mm[0], rel=0.15)
    assert found["pore"].sphericity > 0.9 > 0.6 > found["crack"].sphericity
    assert found["pore"].contrast == pytest.approx(-1, abs=0.1)
    assert found["pore"].to_surface_mm == pytest.approx(5, abs=0.4)
    assert found["pore"].to_metal_mm == pytest.approx(math.hypot(8, 1) - 3.5, abs=0.6)
    air = sum(solid.volume_mm3 for kind, solid in DEFECTS.items() if kind != "inclusion")
    expected = air / (30 * 26 * 22 - 7**3)
    assert defects.summary()["porosity_with_doubtful"] == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_the_design_and_the_noise_are_no_defects(noise):
    defects = defects_in(volume_of(SOUND, noise))
    assert len(defects) == 0
    assert sorted(defects.design.kind) == ["cavity", "insert", "insert"]


def test_thresholds_move_entries_into_and_out_of_the_list(survey):
    def kinds(**thresholds):
        return sorted(list_defects(survey, Thresholds(**thresholds)).table.kind)

    assert kinds(min_diameter_mm=3) == ["crack", "gap"]
    assert "crack" not in kinds(min_contrast=0.8)
    assert kinds(max_pore_mm=10).count("pore") == 2
    assert kinds(max_inclusion_mm=5).count("inclusion") == 2
    assert kinds(max_pore_mm=1) == ["inclusion"]


@pytest.mark.parametrize(
    "given",
    [{"significance": 1}, {"min_contrast": 10}, {"min_diameter_mm": -1}, {"max_pore_mm": math.nan}],
)
def test_a_threshold_out_of_range_is_named(given):
    with pytest.raises(InputError, match=next(iter(given))):
        Thresholds(**given)


@pytest.mark.parametrize("contrast", [-0.12, 0.12])
def test_a_faint_spot_is_found_in_even_material_but_not_among_grains(contrast):
    spot = 1 + contrast * inside(sim.pore(CLEAR_MM, 2))
    (row,) = defects_in(volume_of(SOUND, 0.005, spot))
    assert (row.kind, row.diameter_mm) == ("faint", pytest.approx(4, abs=0.4))
    assert row.contrast == pytest.approx(contrast, abs=0.025)
    grains = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=GRID.shape), 1.2)
    assert len(defects_in(volume_of(SOUND, 0.005, spot + 0.08 * grains / grains.std()))) == 0


def test_a_thin_crack_is_found_though_it_reaches_the_surface():
    crack = inside(sim.box("air", (-2.05, 5, 11), (0.25, 4, 4)))
    (row,) = defects_in(volume_of(SOUND, times=1 - 0.4 * crack))
    assert row.kind == "crack"
    assert row.to_surface_mm < 1.5


def test_two_small_pores_near_each_other_are_not_one_large_one():
    pores = [sim.pore((-3, 4, z), 0.5) for z in (-5, -2.5)]
    smear = 1 - 0.1 * inside(sim.box("air", (-3, 4, -3.75), (0.6, 0.6, 1)))
    table = defects_in(volume_of(sim.Part((*SOUND.solids, *pores)), times=smear)).table
    assert table.diameter_mm.tolist() == pytest.approx([1, 1], abs=0.4)


def test_units_do_not_matter(survey):
    usual = list_defects(survey, Thresholds()).table
    small = Grid(GRID.shape, GRID.voxel_mm / 100)
    scaled = list_defects(survey_of(100 * volume_of(FLAWED), grid=small), Thresholds()).table
    assert scaled.kind.tolist() == usual.kind.tolist()
    np.testing.assert_allclose(1e6 * scaled.volume_mm3, usual.volume_mm3, rtol=0.02)


def test_each_pore_of_a_foam_has_its_own_row(monkeypatch):
    monkeypatch.setattr(measure, "_MANY", 100)
    cell = np.linalg.norm(np.indices((6, 6, 6)) - 2.5, axis=0) > 1.7
    foam = np.pad(np.pad(np.tile(cell, (12, 12, 12)), 3, constant_values=1), 4)
    volume = ndimage.gaussian_filter(MATRIX * foam.astype(np.float32), 0.5)
    defects = list_defects(survey_of(volume, grid=Grid(volume.shape, 1)), Thresholds())
    assert len(defects) == 12**3
    assert np.median(defects.table.volume_mm3) == pytest.approx((~cell).sum(), rel=0.2)
    farthest = np.abs([defects.table[f"{axis}_mm"] for axis in "xyz"]).max(axis=0)
    np.testing.assert_allclose(defects.table.to_surface_mm, 39 - farthest - 2, atol=1.5)


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_pores_of_the_stated_smallest_size_are_listed(noise):
    smallest = defects_in(volume_of(SOUND, noise)).summary()["smallest_pore_mm"]
    places = [
        (x + 0.03 * z, y, z + 0.02 * x) for x in (-3, 2) for y in (-8, 0, 8) for z in (-6, 0, 6)
    ]
    pores = [sim.pore(place, smallest / 2) for place in places]
    table = defects_in(volume_of(sim.Part((*SOUND.solids, *pores)), noise)).table
    assert sum(len(rows_at(table, place)) for place in places) >= 0.9 * len(places)
    assert smallest < (2 if noise < 0.05 else 4) * GRID.voxel_mm


@pytest.mark.parametrize("value", [0, math.nan, 1])
@pytest.mark.parametrize("shape", [(1, 20, 20), (3, 3, 3), (9, 10, 11)])
def test_a_volume_with_no_structure_has_no_defects(value, shape):
    survey = survey_of(np.full(shape, value, np.float32), grid=Grid(shape, 1))
    defects = list_defects(survey, Thresholds())
    assert (len(defects), defects.porosity) == (0, 0)
