"""Each view is divided by its own air, and no part is taken for air."""

from dataclasses import replace

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.correction.detector import correct_detector
from tests.io.scans import AIR, close, integrals
from tests.parts import random_part, random_pose

GEOMETRY = mpf.ConeBeam(150, 450, 1.5, (72, 96), np.arange(60) * 6)
BALL = integrals(GEOMETRY, [((2, -1.5, 1), 11)])
DOWN, ACROSS = np.meshgrid(np.linspace(-1, 1, 72), np.linspace(-1, 1, 96), indexing="ij")
TIME = np.linspace(0, 1, 60)[:, None, None]
FLICKER = np.random.default_rng(1).normal(1, 0.04, TIME.shape)


def rod(radius):
    """A cylinder on the axis whose thickest line integral is 1. At radius 1 it fills the view."""
    return np.broadcast_to(np.sqrt(np.maximum(1 - (ACROSS / radius) ** 2, 0)), BALL.shape)


def corrected(truth, flux=1.0, air=AIR):
    photons = np.random.default_rng(0).poisson(air * flux * np.exp(-truth))
    given = -np.log(np.maximum(photons, 0.5) / air).astype(np.float32)
    scan = mpf.Scan(given.copy(), GEOMETRY)
    with collect_messages(muted=True) as messages:
        found = correct_detector(select_backend("cpu"), scan, "scan 1")
    assert np.array_equal(scan.projections, given)
    return found.projections, messages


def error_by_view(found, truth):
    return (found - truth).mean(axis=(1, 2))


@pytest.mark.parametrize(
    "flux", [1.15, 0.9, 1 - 0.2 * TIME, FLICKER], ids=["warm", "dim", "fading", "flickering"]
)
@pytest.mark.parametrize(
    "truth",
    [BALL, BALL / 20, rod(0.9), rod(2) * (DOWN < 0.7), BALL + 0.02 * (DOWN < 0.5)],
    ids=["ball", "faint", "long", "wide", "mostly foam"],
)
def test_air_reads_zero_in_every_view(truth, flux):
    found, messages = corrected(truth, flux)
    close(error_by_view(found, truth), 0, 0.001)
    assert "its own air" in messages.notes[0]
    assert not messages.warnings
    assert found.min() < -0.005


def test_noise_does_not_bias_the_air():
    found, _ = corrected(BALL, 1 - 0.2 * TIME, air=500)
    assert abs(error_by_view(found, BALL).mean()) < 0.003


def test_half_the_exposure_is_corrected_with_a_warning():
    found, messages = corrected(BALL, 0.5)
    close(error_by_view(found, BALL), 0, 0.001)
    assert "exposure" in messages.warnings[0]


def test_a_steady_scan_is_not_copied():
    scan = mpf.Scan(BALL, GEOMETRY)
    assert correct_detector(select_backend("cpu"), scan, "scan 1") is scan


@pytest.mark.parametrize("depth", [0.15, 0.5, 2])
@pytest.mark.parametrize("radius", [1.1, 2, 8])
@pytest.mark.parametrize("air", [1000, AIR])
def test_a_part_that_fills_the_view_is_not_air(depth, radius, air):
    truth = depth * (rod(radius) - 0.1 * BALL)
    found, messages = corrected(truth, air=air)
    assert abs(error_by_view(found, truth).mean()) < 0.005
    assert not messages.notes + messages.warnings


def test_views_that_a_plate_covers_take_their_level_from_the_others():
    plate = sim.Part((sim.box("pmma", (0, 0, 0), (45, 2, 60)), sim.ball("pmma", (3, 9, 0), 6)))
    truth = sim.simulate_scan(plate, GEOMETRY, air_counts=None, scatter=0, fine=1).projections
    assert truth[0].min() > 0.04
    found, messages = corrected(truth, 0.97 - 0.02 * TIME)
    close(error_by_view(found, truth), 0, 0.004)
    assert "inferred" in messages.notes[0]


@pytest.mark.parametrize(
    "truth",
    [BALL, rod(0.6), BALL + 0.5 * rod(3) * (DOWN < -0.3)],
    ids=["ball", "long", "on a base"],
)
def test_uneven_air_is_evened_out(truth):
    beam = np.exp(-0.2 * DOWN**2 - 0.3 * ACROSS**2 + 0.05 * ACROSS)
    found, messages = corrected(truth, beam * (1 - 0.05 * TIME))
    error = (found - truth).mean(axis=0)
    close(error[DOWN > -0.3].reshape(-1, 12, 8).mean(axis=2), 0, 0.02)
    assert (found - 0.7 * truth).mean(axis=0)[DOWN < -0.3].min() > -0.03
    assert "uneven" in messages.notes[0]


def test_a_dimmer_pose_fuses_with_the_first():
    part = sim.Part((sim.box("pmma", (0, 0, 0), (12, 8, 6)), sim.ball("pmma", (6, 4, 11), 4.5)))
    geometry = sim.fitting_geometry(part, 40, 48)
    scans = [
        sim.simulate_scan(part, geometry, pose, polychromatic=False, scatter=0)
        for pose in (mpf.Pose(), mpf.Pose.from_euler_deg((80, 0, 20)))
    ]
    steady = mpf.reconstruct(scans, method="fdk")
    scans[1] = replace(scans[1], projections=scans[1].projections - np.log(0.9), pose=None)
    dimmer = mpf.reconstruct(scans, steady.grid, method="fdk")
    inside = steady.volume > 0.8 * np.quantile(steady.volume, 0.95)
    assert dimmer.volume[inside].mean() == pytest.approx(steady.volume[inside].mean(), rel=0.01)
    assert not dimmer.warnings


@pytest.mark.parametrize("seed", range(6))
def test_a_pore_in_a_scan_of_a_parts_middle_is_not_air(seed):
    rng = np.random.default_rng(seed)
    part = random_part(rng)
    geometry = sim.fitting_geometry(part, 48, 36)
    geometry = replace(geometry, pixel_mm=geometry.pixel_mm / 4)
    air_counts = (400, 40_000)[seed % 2]
    scan = sim.simulate_scan(part, geometry, random_pose(rng), air_counts=air_counts, fine=1)
    assert correct_detector(select_backend("cpu"), scan, "scan 1") is scan
