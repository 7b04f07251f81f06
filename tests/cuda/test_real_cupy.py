"""The real CuPy over a fake driver, so that the stand-ins cannot drift from it.

With MPF_GPU_TEST_COMPILE=1, NVRTC also compiles each of CuPy's kernels, which takes a minute.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from mpf_gpu.methods.table import METHODS


@pytest.fixture(scope="module")
def report(kernel_cache):
    command = [sys.executable, "-m", "tests.cuda.real_cupy", kernel_cache]
    command += ["--compile"] * bool(os.environ.get("MPF_GPU_TEST_COMPILE"))
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)


def test_every_methods_array_operations_give_what_the_standins_do(report):
    assert report["faults"] == []
    assert set(METHODS) <= set(report["counts"])
    assert max(report["counts"].values()) > 300


def test_arrays_overflow_into_pinned_memory_and_come_back_on_a_second_stream(report):
    facts = report["offload"]
    assert facts["on the GPU"] == [True, False, False]
    assert facts["shapes"] == [[96, 64, 64], [96, 64, 64], [96, 16, 16]]
    assert facts["overlapped"] > 10
    assert facts["missed"] == []
    assert facts["keeps to its limit"]
