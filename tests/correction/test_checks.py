from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.correction.checks import check_scan
from tests.parts import HOUSING

GEOMETRY = sim.fitting_geometry(HOUSING, 32, 72)


@pytest.fixture(scope="module")
def integrals():
    return sim.simulate_scan(HOUSING, GEOMETRY).projections


def check(projections, angles_deg=GEOMETRY.angles_deg):
    geometry = replace(GEOMETRY, angles_deg=angles_deg)
    check_scan(select_backend("cpu"), projections, geometry, "scan 2")


@pytest.mark.parametrize("step", [5, -5, 3, 7.3])
def test_a_sound_scan_raises_no_doubt(integrals, step):
    with collect_messages() as messages:
        check(integrals, np.arange(72) * step)
    assert not messages.warnings


@pytest.mark.parametrize(
    ("angles", "words"),
    [
        (np.radians(GEOMETRY.angles_deg), "radians"),
        (np.arange(72) * 2.0, "arc of 144 degrees"),
        (np.r_[0:108:3, 180:288:3], "gaps"),
    ],
)
def test_doubtful_angles_are_named(integrals, angles, words):
    with pytest.warns(mpf.DataWarning, match=f"scan 2: .*{words}"):
        check(integrals, angles)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p: 40_000 * np.exp(-p), "raw counts"),
        (lambda p: np.exp(-p), "transmissions"),
        (lambda p: -p, "minus sign"),
    ],
)
def test_values_that_are_not_line_integrals_are_named(integrals, spoil, words):
    with pytest.warns(mpf.DataWarning, match=words):
        check(spoil(integrals))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"angles_deg": np.arange(72) * 360.0}, "never turns"),
        ({"centre_px": (15.5, 40)}, "off the detector"),
    ],
)
def test_an_impossible_geometry_is_refused(integrals, changes, words):
    with pytest.raises(mpf.InputError, match=f"scan 2: .*{words}"):
        check_scan(select_backend("cpu"), integrals, replace(GEOMETRY, **changes), "scan 2")
