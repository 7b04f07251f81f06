"""What any method gets from one entry in the table, and what it must leave alone."""

import json
import pickle

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.methods import table
from mpf_gpu.runtime import loop
from tests import parts
from tests.methods.toy import Toy
from tests.runtime.test_checkpoints import StopError, rewrite, stop_after
from tests.scenes import scene

pytestmark = pytest.mark.filterwarnings("ignore:.*poorly covered")


@pytest.fixture(scope="module")
def run():
    scans, grid, _ = scene(parts.TOUCHING_VOID, 32)
    return {"scans": scans, "grid": grid, "iterations": 4, "device": "cpu"}


@pytest.fixture(autouse=True)
def _toy(monkeypatch):
    monkeypatch.setitem(table.METHODS, "toy", Toy())
    monkeypatch.setattr(loop, "CHECKPOINT_SHARE", float("inf"))


def test_a_new_method_gets_previews_weights_and_a_report(run, tmp_path):
    result, plain = (
        mpf.reconstruct(**run, method="toy"),
        mpf.reconstruct(run["scans"], run["grid"], method="fdk"),
    )
    assert result.history[-1]["residual"] < result.history[0]["residual"]
    np.testing.assert_array_equal(result.pixel_weights, plain.pixel_weights)
    np.testing.assert_allclose(result.previews, plain.previews, atol=1e-5)
    mpf.save_result(result, run["scans"], tmp_path / "out")
    record = json.loads((tmp_path / "out/result.json").read_text())
    assert [scan["details"] for scan in record["scans"]] == result.details
    assert (tmp_path / "out/report.html").read_text().count("&lt;misfit&gt;") == 2


def test_a_new_method_resumes_to_the_bit_and_again_once_finished(run, tmp_path):
    whole = mpf.reconstruct(**run, method="toy")
    with pytest.raises(StopError):
        mpf.reconstruct(**run, method="toy", checkpoints=tmp_path, progress=stop_after(3))
    for expected in ([2, 3, 4], [4]):
        steps = []
        resumed = mpf.reconstruct(
            **run,
            method="toy",
            checkpoints=tmp_path,
            resume=True,
            progress=lambda *step, steps=steps: steps.append(step),
        )
        assert [done for stage, done, _ in steps if stage == "Fusing"] == expected
        np.testing.assert_array_equal(resumed.volume, whole.volume)
        assert (resumed.history, resumed.details) == (whole.history, whole.details)


def test_a_new_method_runs_on_dask_workers(run):
    distributed = pytest.importorskip("distributed")
    from tests.runtime.test_cluster import LOOPBACK

    options = LOOPBACK | {"processes": False, "protocol": "tcp"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as servers,
        distributed.Client(servers, set_as_default=False) as client,
    ):
        spread = mpf.reconstruct(**run, method="toy", client=client)
    np.testing.assert_array_equal(spread.volume, mpf.reconstruct(**run, method="toy").volume)


@pytest.mark.parametrize("named", [True, False], ids=["named", "as the first release wrote it"])
def test_auto_resumes_as_the_method_that_began_the_run(run, tmp_path, monkeypatch, named):
    monkeypatch.setattr(table, "AUTO", ("ray-mpf",))
    whole = mpf.reconstruct(**run)
    with pytest.raises(StopError):
        mpf.reconstruct(**run, checkpoints=tmp_path, progress=stop_after(3))

    def unname(file, data):
        record = json.loads(data)
        assert record.pop("method") == "ray-mpf"
        file.write(json.dumps(record).encode())

    if not named:
        rewrite(tmp_path / "checkpoint-1.npz", "record.json", unname)
    monkeypatch.setattr(table, "AUTO", ("toy", "ray-mpf"))
    resumed = mpf.reconstruct(**run, checkpoints=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.volume, whole.volume)
    assert mpf.reconstruct(**run, checkpoints=tmp_path).method == "toy"
    assert mpf.reconstruct(**run, beta=0.5).method == "ray-mpf"


@pytest.mark.parametrize(
    ("method", "ignored"), [("fdk", "iterations, alpha"), ("mpf", "alpha"), ("pixel-mpf", None)]
)
def test_a_setting_that_the_method_ignores_is_warned_of(run, method, ignored, recwarn):
    result = mpf.reconstruct(**run | {"iterations": 1}, method=method, alpha=5)
    assert [text.partition(".")[0] for text in result.warnings] == (
        [f"The method {method} ignores {ignored}"] if ignored else []
    )
    assert [str(warning.message) for warning in recwarn] == result.warnings


def test_no_method_changes_its_problem(run, monkeypatch):
    methods = list(table.METHODS.values())

    class All(Toy):
        def solve(self, problem):
            before = pickle.dumps((problem.scans, problem.poses, problem.layout))
            for method in methods:
                solution = method.solve(problem)
                assert pickle.dumps((problem.scans, problem.poses, problem.layout)) == before
            return solution

    monkeypatch.setitem(table.METHODS, "toy", All())
    mpf.reconstruct(**run | {"iterations": 1}, method="toy")
