"""The loader, and its guard against what CuPy would pass to a kernel in silence."""

import numpy as np
import pytest

from mpf_gpu.backends import select_backend


@pytest.fixture
def launch(gpu):
    from mpf_gpu.backends.cuda import launch

    return launch


def add(launch, partials, count, sums):
    launch.launch("sums.cu:add_partials", (1,), (launch.THREADS,), partials, count, sums)
    return float(sums[0])


def test_a_wrong_argument_is_refused(launch, gpu):
    values, sums = gpu.xp.arange(8.0), gpu.xp.zeros(1)
    assert add(launch, values, 8, sums) == 28
    with select_backend("cuda:0").active():
        elsewhere = gpu.xp.arange(8.0)
    for wrong in (np.arange(8.0), values[::2], values.astype(np.float32), elsewhere):
        with pytest.raises(TypeError, match=r"add_partials\(partials\) must be"):
            add(launch, wrong, 4, sums)
    with pytest.raises(OverflowError):
        add(launch, values, np.int64(2**31), sums)


def test_a_compilers_message_names_the_real_file_and_line(launch, tmp_path, monkeypatch):
    from tests.cuda.standins.host import host_kernels

    (tmp_path / "a.h").write_text("#pragma once\nint in_header = missing;\n")
    (tmp_path / "a.cu").write_text('#include "a.h"\n#include "a.h"\nint in_file = absent;\n')
    monkeypatch.setattr(launch, "KERNELS", tmp_path)
    with pytest.raises(AssertionError, match=r"(?s)a\.h:2:.*missing.*a\.cu:3:.*absent"):
        host_kernels(launch.source("a.cu"), tmp_path)
