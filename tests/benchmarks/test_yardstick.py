import json
import math

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import mpf_gpu as mpf
from benchmarks import yardstick
from benchmarks.yardstick import tracing
from benchmarks.yardstick.__main__ import main
from benchmarks.yardstick.materials import MU, TYPICAL
from benchmarks.yardstick.pieces import volume_fractions
from benchmarks.yardstick.setups import Setup

OWN = yardstick.TUNING | yardstick.HELD_OUT | yardstick.SPECIAL
TIPPED = Setup(500, 3, 7, 60, 64, (20, 50, 70), (1, -1, 0.5), 3.6, roll_deg=1)


def true_volume(case):
    truth = yardstick.load_truth(case)
    volume = sum(MU[name][TYPICAL] * f / 255 for name, f in truth.fractions.items())
    for defect in truth.defects:
        if defect.defect not in ("gap", "void"):
            window, fraction = defect.voxelise(truth.size)
            volume[window] += defect.contrast[TYPICAL] * fraction
    return volume if truth.texture is None else volume + MU[truth.matrix][TYPICAL] * truth.texture


@pytest.mark.parametrize("name", OWN)
def test_each_piece_lies_within_what_it_displaces(name):
    """Otherwise some rays would cross a negative length of a material."""
    lengths = tracing.Scene(OWN[name], (), TIPPED).path_lengths(*TIPPED.fan(2))
    assert lengths.min() > -1e-3
    assert sum(volume_fractions(OWN[name], 64).values()).max() < 1.2


def test_a_far_view_holds_the_volume_of_each_material():
    far = Setup(1e5, 1, 1, 200, 200, (20, 50, 70), pixel_mm=0.35)
    part = yardstick.STANDARD["valve"]
    scene = tracing.Scene(part, (), far)
    seen = scene.path_lengths(*far.fan(0)).sum(axis=(1, 2)) * (far.pixel_mm / 2) ** 2
    volumes = [
        sum(p.volume_mm3 * ((p.material == m) - (p.within == m)) for p in part)
        for m in scene.materials
    ]
    np.testing.assert_allclose(seen, volumes, rtol=0.005)


def test_numba_and_numpy_trace_alike(monkeypatch):
    pytest.importorskip("numba")
    scene = tracing.Scene(yardstick.STANDARD["module"], (), TIPPED)
    compiled = scene.path_lengths(*TIPPED.fan(3))
    monkeypatch.setattr(tracing, "numba", None)
    np.testing.assert_allclose(scene.path_lengths(*TIPPED.fan(3)), compiled, atol=1e-4)


@pytest.mark.parametrize("scanner", yardstick.SCANNERS)
def test_the_true_geometry_and_poses_reconstruct_the_truth(tmp_path, scanner):
    without = set(yardstick.FAULT_NAMES) - {"askew", "scale"}
    options = {"metal": False, "defects": False, "scanner": scanner, "without": without}
    case = yardstick.write_case("plug", tmp_path / "case", 48, **options)
    job, truth = mpf.load_job(case / "posed.toml"), yardstick.load_truth(case)
    assert {defect.defect for defect in yardstick.true_defects(case)} == {"gap"}
    expected = ndimage.gaussian_filter(truth.fractions["nylon"] + 0.6 * truth.fractions["pp"], 0.7)
    for scan in job.scans:
        volume = mpf.reconstruct([scan], job.grid, method="fdk").volume
        assert np.corrcoef(volume.ravel(), expected.ravel())[0, 1] > 0.98


def test_smoothing_the_grains_away_counts_as_error(tmp_path):
    case = yardstick.write_case("granular", tmp_path / "case", 64, poses=1)
    volume, texture = true_volume(case), yardstick.load_truth(case).texture
    assert volume.min() > -1e-4
    true, flat = (
        yardstick.grade(case, v) for v in (volume, volume - MU["epoxy"][TYPICAL] * texture)
    )
    assert (true["false"], true["error"]) == (0, pytest.approx(0, abs=0.01))
    assert flat["error"] > 5


def test_the_command_line_writes_a_case_and_grades_it(tmp_path, capsys):
    case, volume = tmp_path / "case", tmp_path / "volume.tif"
    main(["scan", "symmetric", str(case), "--size", "64", "--poses", "1"])
    sharp = true_volume(case).astype(np.float32)
    tifffile.imwrite(volume, sharp)
    main(["grade", str(case), str(volume)])
    grades = json.loads(capsys.readouterr().out)
    assert (grades["false"], grades["error"]) == (0, 0)
    assert grades["kinds"]["pore"].endswith("/3")
    assert yardstick.grade(case, np.maximum(sharp, MU["pmma"][TYPICAL]))["found"] == 0


def test_a_tenth_of_the_dose_has_three_times_the_noise(tmp_path):
    noise = []
    for dose in (1, 0.1):
        case = tmp_path / str(dose)
        yardstick.write_case("symmetric", case, 32, without=["all"], dose=dose, poses=1)
        air = mpf.load_job(case / "job.toml").scans[0].projections[:, :2]
        noise.append(air.std(axis=0).mean())
    assert noise[1] / noise[0] == pytest.approx(math.sqrt(10), rel=0.1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--without", "glear"], "no fault 'glear'"),
        (["--dose", "0"], "dose above 0"),
        ([], "in the way"),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(tmp_path, capsys, flags, message):
    (tmp_path / "mine.txt").touch()
    with pytest.raises(SystemExit):
        main(["scan", "plug", str(tmp_path), *flags])
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]
