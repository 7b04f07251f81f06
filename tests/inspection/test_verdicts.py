"""Indications against analytic scans, which owe nothing to our projector."""

from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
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
    scans_of,
    survey_of,
    volume_of,
)

PORE_MM = DEFECTS["pore"].centre_mm


def test_real_defects_are_confirmed_and_a_painted_one_is_not():
    painted = 1 - inside(sim.pore(CLEAR_MM, 1))
    table = defects_in(volume_of(FLAWED, times=painted), scans_of(FLAWED)).table
    for kind in ("pore", "crack", "inclusion", "gap"):
        assert rows_at(table, DEFECTS[kind].centre_mm).verdict.tolist() == ["confirmed"]
    (real,), (false,) = rows_at(table, PORE_MM), rows_at(table, CLEAR_MM)
    assert [real.pose1_amplitude, real.pose2_amplitude] == pytest.approx([1, 1], abs=0.35)
    assert [false.pose1_amplitude, false.pose2_amplitude] == pytest.approx([0, 0], abs=0.2)
    assert false.verdict == "doubtful"


def test_what_only_one_pose_shows_is_doubtful_unless_the_other_is_blind():
    first, second = scans_of(FLAWED)[0], scans_of(SOUND)[1]
    (row,) = rows_at(defects_in(volume_of(FLAWED), [first, second]).table, PORE_MM)
    assert (row.verdict, row.pose1_amplitude > 0.7, row.pose2_amplitude < 0.2) == ("doubtful", 1, 1)
    blind = replace(second, weights=np.zeros_like(second.projections))
    (row,) = rows_at(defects_in(volume_of(FLAWED), [first, blind]).table, PORE_MM)
    assert (row.verdict, row.pose2_error) == ("confirmed", np.inf)


@pytest.mark.parametrize(
    ("amplitudes", "contrast", "verdict"),
    [
        ((1.5, 1.0), -0.2, "confirmed"),
        ((2.2, 0.3), -0.2, "doubtful"),
        ((1.5, 1.0), -0.08, "doubtful"),
    ],
    ids=["a small pore", "the poses disagree", "a peak of the noise"],
)
def test_a_speck_needs_poses_that_agree_and_a_margin_over_the_noise(amplitudes, contrast, verdict):
    survey = survey_of(volume_of(FLAWED), scans_of(FLAWED))
    figures = {"contrast": contrast, "noise": 0.01, "unevenness": 0.01}
    survey = replace(
        survey,
        columns=survey.columns | {k: np.full(len(survey.errors), v) for k, v in figures.items()},
        amplitudes=np.ones_like(survey.errors) * amplitudes,
        errors=np.full_like(survey.errors, 0.28),
    )
    assert rows_at(list_defects(survey, Thresholds()).table, PORE_MM).verdict.tolist() == [verdict]


@pytest.mark.parametrize(("voxels", "verdict"), [(1.5, "doubtful"), (5, "confirmed")])
def test_a_faint_spot_is_doubtful_in_the_blur_of_the_metal(voxels, verdict):
    survey = survey_of(volume_of(FLAWED), scans_of(FLAWED))
    figures = {"kind": "faint", "to_metal_mm": voxels * GRID.voxel_mm}
    columns = survey.columns | {k: np.full(len(survey.errors), v) for k, v in figures.items()}
    table = list_defects(replace(survey, columns=columns), Thresholds()).table
    assert rows_at(table, PORE_MM).verdict.tolist() == [verdict]


def test_a_crack_is_doubtful_beside_a_streak_that_is_as_deep():
    volume, crack = volume_of(FLAWED), DEFECTS["crack"].centre_mm
    streak = inside(sim.box("air", (-7, 14.6, 4), (6, 1.2, 2)))
    verdicts = [
        rows_at(defects_in(volume - depth * MATRIX * streak, scans_of(FLAWED)).table, crack)
        for depth in (0, 0.5)
    ]
    assert [rows.verdict.tolist() for rows in verdicts] == [["confirmed"], ["doubtful"]]


def test_a_lower_dose_raises_the_smallest_pore():
    high, low = (defects_in(volume_of(SOUND), scans_of(SOUND, n)[:1]) for n in (40_000, 400))
    searched = high.smallest_pore_mm > 0
    # A pore's signal goes with its volume, and the noise with the root of the dose.
    ratio = np.median(low.smallest_pore_mm[searched] / high.smallest_pore_mm[searched])
    assert 1.5 < ratio < 1.1 * 100 ** (1 / 6)
    assert f"No pore above {low.summary()['smallest_pore_mm']:g} mm" in low.detection_limit


def test_the_streaks_of_an_fdk_are_not_confirmed():
    scans = scans_of(FLAWED, views=144)
    result = mpf.reconstruct(scans, GRID, method="fdk")
    before = [array.copy() for array in (result.volume, scans[0].projections)]
    table = mpf.find_defects(result, scans).table
    confirmed = table[table.verdict == "confirmed"]
    assert len(rows_at(confirmed, PORE_MM)) == 1
    assert len(confirmed) == sum(
        len(rows_at(confirmed, s.centre_mm, 1.5)) for s in DEFECTS.values()
    )
    assert ((table.confidence >= 0) & (table.confidence <= 1)).all()
    np.testing.assert_array_equal(result.volume, before[0])
    np.testing.assert_array_equal(scans[0].projections, before[1])
    with pytest.raises(mpf.InputError, match="same scans"):
        mpf.find_defects(result, scans[:1])
