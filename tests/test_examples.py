"""The scripts in examples/ run, and give what they promise."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def check_from_counts(names):
    assert Path("example-out/report.html").exists()
    assert np.allclose(names["result"].poses[1].rotation, names["TIPPED"].rotation, atol=0.02)


def check_next_pose(names):
    assert names["advice"].coverage_expected > names["advice"].coverage_now


def check_scanner_volumes(names):
    from sample import PART

    region = names["between_the_pins"]
    fused, single = (abs(v - PART)[region].mean() for v in (names["fused"], names["volumes"][0]))
    assert fused < 0.7 * single


@pytest.mark.filterwarnings("error::mpf_gpu.DataWarning")
@pytest.mark.parametrize("name", sorted({p.stem for p in EXAMPLES.glob("*.py")} - {"sample"}))
def test_an_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    globals()[f"check_{name}"](runpy.run_path(str(EXAMPLES / f"{name}.py")))
    assert f"({name}.py)" in (EXAMPLES / "README.md").read_text()
