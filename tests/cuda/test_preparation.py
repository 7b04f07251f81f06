"""What is done to a scan before the solve gives the same on a GPU as on the host."""

from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.calibration.axis import calibrate
from mpf_gpu.correction.bad_pixels import correct_bad_pixels
from mpf_gpu.correction.checks import check_scan
from mpf_gpu.correction.rings import remove_rings
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection
from mpf_gpu.operators.field_of_view import seen_fraction
from tests.parts import HOUSING


@pytest.mark.parametrize("views", [40, 25], ids=["full", "short"])
def test_a_faulty_truncated_scan_is_prepared_alike(gpu, cpu, views):
    true = sim.fitting_geometry(HOUSING, 36, 40)
    true = replace(true, detector_shape=(30, 25), angles_deg=true.angles_deg[:views], roll_deg=2)
    given = sim.simulate_scan(HOUSING, true).projections
    given += np.random.default_rng(0).normal(0, 0.02, true.detector_shape)
    given[3, 4, 5], given[4, 2, 2], given[:, 28, 3] = np.nan, -1, 14
    grid = mpf.Grid((16, 20, 20), sim.fitting_grid(HOUSING, 36).voxel_mm)

    def prepared(backend):
        projections, _ = correct_bad_pixels(backend, backend.asarray(given), "scan")
        check_scan(backend, projections, true, "scan")
        geometry = calibrate(backend, projections, replace(true, roll_deg=None))
        projections, removed = remove_rings(backend, projections, geometry)
        assert removed
        support = seen_fraction(backend, geometry, grid) > 0.999
        volume = filtered_back_projection(backend, projections, geometry, grid, support=support)
        return geometry.roll_deg, backend.to_host(projections), backend.to_host(volume)

    (roll, projections, volume), expected = prepared(gpu), prepared(cpu)
    assert roll == pytest.approx(expected[0], abs=1e-3)
    assert np.allclose(projections, expected[1], atol=1e-4)
    assert np.linalg.norm(volume - expected[2]) < 0.1 * np.linalg.norm(expected[2])
