import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.correction.bad_pixels import correct_bad_pixels
from tests.parts import ALUMINIUM

pytestmark = pytest.mark.filterwarnings("error")

DEAD, HOT = 13.8, -0.5
BALL = sim.Part((sim.ball("pmma", (4, 0, 0), 20),))


def correct(projections):
    corrected, bad = correct_bad_pixels(select_backend("cpu"), projections, "scan 1")
    bad.report("scan 1")
    return corrected


@pytest.fixture(scope="module")
def clean():
    return sim.simulate_scan(BALL, sim.fitting_geometry(BALL, 48, 20)).projections


@pytest.mark.parametrize(
    ("where", "value"),
    [
        *[(np.s_[3, 24, 22], value) for value in (np.nan, np.inf, -np.inf, DEAD, HOT)],
        (np.s_[0, 0, 0], DEAD),
        (np.s_[5, 20:25, 21:26], np.nan),
        (np.s_[:, 20:22, 21:24], DEAD),
        (np.s_[:, 46:, :2], HOT),
        (np.s_[:, :, 23], DEAD),
        (np.s_[:, 24, :], HOT),
    ],
)
def test_bad_pixels_are_filled_in_and_counted(clean, where, value):
    spoiled = clean.copy()
    spoiled[where] = value
    given = spoiled.copy()
    with collect_messages() as messages:
        corrected = correct(spoiled)
    (line,) = messages.notes
    assert f"scan 1: {(spoiled != clean).any(axis=0).sum()} bad pixel" in line
    assert np.abs(corrected - clean).max() < 0.1 * clean.max()
    assert np.array_equal(spoiled, given, equal_nan=True)
    corrected[where] = clean[where]
    assert np.array_equal(corrected, clean)


def test_a_lost_view_is_refused_by_number(clean):
    spoiled = clean.copy()
    spoiled[7] = np.nan
    with pytest.raises(mpf.InputError, match="scan 1: view 7 "):
        correct(spoiled)


@pytest.mark.parametrize("polychromatic", [True, False])
def test_thin_metal_is_left_alone(polychromatic):
    wires = [sim.cylinder("w", (x, 0, 0), (0.5, 0.5, 8)) for x in (0, 9)]
    beads = [sim.ball("w", (x, 0, 12), 0.7) for x in (0, 7)]
    part = sim.Part((*BALL.solids, *wires, *beads))
    geometry = sim.fitting_geometry(part, 49, 20)
    scan = sim.simulate_scan(part, geometry, polychromatic=polychromatic)
    assert correct(scan.projections) is scan.projections


@pytest.mark.parametrize("air_counts", [100, 40_000])
def test_noise_and_starved_rays_are_left_alone(air_counts):
    geometry = sim.fitting_geometry(ALUMINIUM, 48, 20)
    scan = sim.simulate_scan(ALUMINIUM, geometry, air_counts=air_counts, scatter=0)
    assert correct(scan.projections) is scan.projections
