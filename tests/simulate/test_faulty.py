from dataclasses import asdict, replace

import numpy as np
import pytest

from mpf_gpu import Pose
from mpf_gpu import simulate as sim
from mpf_gpu.simulate.demo import FLANGE

GEOMETRY = sim.fitting_geometry(FLANGE, 32, views=6)
POSE = Pose.from_euler_deg((40, 10, 25), (1, -0.5, 0))


def seen(geometry=GEOMETRY, **faults):
    scan = sim.simulate_faulty_scan(FLANGE, geometry, POSE, sim.Faults(**faults))
    return np.exp(-scan.projections)


def misfit(transmission, geometry=GEOMETRY):
    """In units of the photon noise."""
    clean = sim.simulate_scan(FLANGE, geometry, POSE, air_counts=None, scatter=0).projections
    return np.sqrt(np.mean((transmission - np.exp(-clean)) ** 2 * 25_000 * np.exp(clean)))


def test_without_faults_only_noise_is_left():
    assert misfit(seen()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("fault", sorted(asdict(sim.USUAL_FAULTS).keys() - {"holder"}))
def test_each_fault_shows(fault):
    assert misfit(seen(**{fault: 10 * getattr(sim.USUAL_FAULTS, fault)})) > 1.3


def test_the_holder_shades_the_rows_under_the_part():
    shade = (seen() - seen(holder=1))[:, :, 12:20].mean(axis=(0, 2))
    assert shade[:3].min() > 0.01
    assert np.abs(shade[16:]).max() < 0.004


def test_askew_shifts_the_axis_and_rolls_the_detector():
    true = replace(GEOMETRY, centre_px=(15.5, 17.5), roll_deg=0.5)
    assert misfit(seen(askew=2), true) == pytest.approx(1, abs=0.1)
