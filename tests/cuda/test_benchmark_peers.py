"""The benchmarks' bare ASTRA calls do the same work as ours, on the stand-ins."""

import pytest

from benchmarks.cases.kernels import CASES
from benchmarks.contest import Options


@pytest.mark.parametrize("name", ["forward", "back", "resample-linear", "preconditioner"])
def test_the_peer_on_a_gpu_agrees_with_us(gpu, name):
    contest = CASES[name](Options(gpu, 16))
    assert contest.compare(contest.ours(), contest.make_peer()())["correlation"] > 0.98
