"""The check against the rays, through the CUDA backend's own code, over the stand-ins."""

import numpy as np

import mpf_gpu as mpf
from tests.cuda.cases import on_gpu
from tests.report.results import flawed


def test_the_verdicts_agree_with_the_cpu(machine):
    result, scans = flawed()
    found, wanted = (
        mpf.find_defects(result, on_gpu(scans)),
        mpf.find_defects(result, scans, device="cpu"),
    )
    assert machine.gpus_used == {1}
    found, wanted = (
        np.sort(d.table[d.table.kind != "void"], order="kind") for d in (found, wanted)
    )
    assert found.verdict.tolist() == wanted.verdict.tolist() == ["confirmed"] * 4
    np.testing.assert_allclose(found.pose2_amplitude, wanted.pose2_amplitude, atol=0.3)
