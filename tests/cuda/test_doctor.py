"""The doctor finds what is there, and notices a device that computes wrongly."""

import sys

import numpy as np
import pytest

from mpf_gpu.backends.cuda import probe
from mpf_gpu.pipeline.doctor import check_tiers, examine, run_self_test
from mpf_gpu.pipeline.self_tests import SELF_TESTS

NAMED = {test.name: test for test in SELF_TESTS}


def test_with_no_gpu_it_passes_and_says_what_to_install(monkeypatch):
    monkeypatch.setattr(probe, "has_driver", lambda: False)
    monkeypatch.setitem(sys.modules, "cupy", None)
    found = examine()
    assert [check.name for check in found.checks if check.passed] == list(NAMED)
    assert found.choice.startswith("cpu, since")
    (advice,) = (finding.advice for finding in found.findings if finding.advice)
    assert "driver 525" in advice
    assert 'pip install "mpf-gpu[cuda]"' in advice


def test_it_tests_each_gpu_that_works_and_tells_of_the_others(machine):
    sys.modules["astra"].use_cuda = lambda: machine.current.gpu == 1
    found = examine()
    assert [check for check in found.checks if not check.passed] == []
    assert [c.device for c in found.checks] == ["cpu"] * len(NAMED) + ["cuda:1"] * (len(NAMED) + 2)
    assert machine.bus["overlapped"]
    assert [finding.name for finding in found.findings if finding.advice] == ["cuda:0"]


@pytest.mark.parametrize("name", ["forward projection", "back projection", "FDK"])
def test_a_detector_half_a_pixel_off_fails(machine, monkeypatch, name):
    from mpf_gpu.backends.cuda import projector

    right = projector.view_vectors

    def shifted(geometry):
        source, first, col_step, row_step = right(geometry)
        return source, first + row_step / 2, col_step, row_step

    monkeypatch.setattr(projector, "view_vectors", shifted)
    assert [check.passed for check in run_self_test(NAMED[name], ["cuda:0"])] == [True, False]


def test_nan_and_an_exception_are_failures(machine, monkeypatch):
    def broken(*args, **kwargs):
        raise RuntimeError("illegal memory access")

    backend = "mpf_gpu.backends.cuda.backend.CudaBackend"
    monkeypatch.setattr(f"{backend}.resample", lambda _, volume, *rest: volume * np.nan)
    monkeypatch.setattr(f"{backend}.bm4d", broken)
    monkeypatch.setattr(
        "mpf_gpu.pipeline.doctor.SELF_TESTS", [NAMED["cubic resampling"], NAMED["BM4D"]]
    )
    machine.gpus = 1
    found = examine()
    assert not found.passed
    assert [check.passed for check in found.checks] == [True] * 2 + [False] * 4
    assert found.checks[3].failure == "RuntimeError: illegal memory access"


def test_a_copy_that_is_not_waited_for_fails_its_tier(machine, monkeypatch):
    monkeypatch.setattr("mpf_gpu.pipeline.doctor.SELF_TESTS", [NAMED["linear resampling"]])
    monkeypatch.setattr("mpf_gpu.backends.cuda.transfers._wait_for", lambda event: None)
    assert [check.passed for check in check_tiers("cuda:0")] == [False, True]


def test_with_several_gpus_it_tries_them_together(machine, monkeypatch):
    from tests.cuda.test_workers import threads

    monkeypatch.setattr("mpf_gpu.runtime.clients.local_workers", threads)
    monkeypatch.setattr("mpf_gpu.pipeline.doctor.SELF_TESTS", [NAMED["Mann update"]])
    together = examine().checks[-1]
    assert (together.device, together.passed) == ("cuda:all", True)
