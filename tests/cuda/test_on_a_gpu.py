"""`pytest -m gpu`: the doctor's self-tests, on each real GPU."""

import pytest

from mpf_gpu import DeviceError
from mpf_gpu.backends.cuda.probe import gpu_count
from mpf_gpu.pipeline.doctor import check_tiers, run_self_test
from mpf_gpu.pipeline.self_tests import SELF_TESTS

pytestmark = pytest.mark.gpu


@pytest.fixture(scope="module")
def gpus():
    try:
        return [f"cuda:{index}" for index in range(gpu_count())]
    except DeviceError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("test", SELF_TESTS, ids=lambda test: test.name)
def test_each_gpu_agrees_with_the_cpu(gpus, test):
    assert [check for check in run_self_test(test, gpus) if not check.passed] == []


def test_each_tier_agrees_with_the_whole_arrays(gpus):
    assert [check for gpu in gpus for check in check_tiers(gpu) if not check.passed] == []
