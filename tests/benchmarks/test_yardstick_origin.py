"""The yardstick gives the cases and the grades of the scripts that it was adapted from."""

import importlib
import json
import tomllib
from dataclasses import astuple, replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from benchmarks import yardstick
from benchmarks.yardstick.materials import MU, TYPICAL


class NoPhotonNoise(np.random.Generator):
    """A Poisson draw takes a number of random numbers that hangs on the last bit of its mean."""

    def poisson(self, lam):
        return lam


@pytest.fixture
def original(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "reference")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.setattr(np.random, "default_rng", lambda seed: NoPhotonNoise(np.random.PCG64(seed)))
    return importlib.import_module


def assert_same_case(ours, theirs):
    files = sorted(path.relative_to(theirs) for path in theirs.rglob("*.*"))
    assert files == sorted(path.relative_to(ours) for path in ours.rglob("*.*"))
    for file in files:
        if file.suffix == ".tif":
            a, b = (tifffile.imread(case / file).astype(int) for case in (ours, theirs))
            assert np.abs(a - b).max() <= 1, file
        elif file.suffix == ".toml":
            a, b = (tomllib.loads((case / file).read_text()) for case in (ours, theirs))
            assert a == b
    a, b = (dict(np.load(case / "truth.npz")) for case in (ours, theirs))
    assert a.keys() == b.keys()
    if "defects" in a:
        assert json.loads(str(a.pop("defects"))) == json.loads(str(b.pop("defects")))
    for key in a:
        np.testing.assert_array_equal(a[key], b[key], key)


def test_the_standard_assemblies_are_the_same(original):
    theirs = original("assemblies").ASSEMBLIES
    assert theirs.keys() == yardstick.STANDARD.keys()
    for name, assembly in yardstick.STANDARD.items():
        assert list(map(astuple, assembly)) == list(map(astuple, theirs[name]))


@pytest.mark.parametrize(
    ("name", "without", "metal"), [("plug", (), True), ("valve", ("glare", "tube"), False)]
)
def test_a_case_with_faults_is_the_same(original, tmp_path, name, without, metal):
    scanner, arguments = original("scanner"), (24, 3, without, metal)
    scanner.write_case(scanner.ASSEMBLIES[name], tmp_path / "theirs", *arguments)
    assert_same_case(yardstick.write_case(name, tmp_path / "ours", *arguments), tmp_path / "theirs")


def test_the_grades_are_the_same(original, tmp_path):
    case = yardstick.write_case("plug", tmp_path / "case", 80, poses=1)
    truth = yardstick.load_truth(case)
    volume = sum(MU[name][TYPICAL] * f / 255 for name, f in truth.fractions.items())
    for defect in truth.defects[2:]:
        window, fraction = defect.voxelise(80)
        volume[window] += defect.contrast[TYPICAL] * fraction
    volume = ndimage.gaussian_filter(volume, 0.5) + np.random.default_rng(0).normal(
        0, 0.004, volume.shape
    )
    grades = yardstick.grade(case, volume)
    assert grades == original("grade").grade(case, volume)
    assert 0.3 < grades["found"] < 1
    assert grades["false"] > 0


@pytest.mark.parametrize(("name", "metal"), [("casting", True), ("connector", False)])
def test_an_ideal_case_and_its_score_are_the_same(original, tmp_path, name, metal):
    theirs, faults = original("simulate"), ((2.3, 0.5), (-1.6, -0.3), (0.7, 0.2))
    setups = [
        replace(setup.binned(18), axis_shift_px=shift, roll_deg=roll)
        for setup, (shift, roll) in zip(theirs.SETUPS[name], faults, strict=False)
    ]
    theirs.write_case(theirs.PARTS[name], setups, 896 // 18, tmp_path / "theirs", 1, metal)
    case = yardstick.write_ideal_case(name, tmp_path / "ours", 18, 1, metal, askew=True)
    assert_same_case(case, tmp_path / "theirs")
    truth = np.load(case / "truth.npz")
    volume = ndimage.gaussian_filter(truth["host"] + 9 * truth["metal"], 0.5)
    assert yardstick.score(case, volume) == pytest.approx(
        original("score").score(case, volume), abs=2e-4
    )
