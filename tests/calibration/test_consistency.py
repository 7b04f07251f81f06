"""Views that disagree with their angles are named, and sound ones are not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.calibration.axis import calibrate
from mpf_gpu.core.messages import collect_messages
from tests.io.scans import integrals
from tests.parts import random_part, random_pose

GEOMETRY = mpf.ConeBeam(150, 450, 2.25, (64, 64), np.arange(120) * 3)


@cache
def scanned(seed):
    """A compact ball with two pores for the seed 0, and else a random part."""
    if seed == 0:
        pores = [((-3, 2, 3), 2.5), ((5, -5, -2), 1.5)]
        exact = integrals(GEOMETRY, [((2, -1.5, 1), 11)]) - integrals(GEOMETRY, pores)
        noise = np.random.default_rng(0).normal(0, 0.005, exact.shape)
        return mpf.Scan((exact + noise).astype(np.float32), GEOMETRY)
    rng = np.random.default_rng(seed)
    part = random_part(rng)
    geometry = replace(sim.fitting_geometry(part, 48, 120), centre_px=(23.5, 25.1), roll_deg=0.5)
    return sim.simulate_scan(part, geometry, random_pose(rng), fine=1)


def warnings_of(scan, spoil=np.asarray, scale=1.0):
    projections = np.ascontiguousarray(spoil(scan.projections))
    angles = scan.geometry.angles_deg[: len(projections)] * scale
    geometry = replace(scan.geometry, angles_deg=angles, centre_px=None, roll_deg=None)
    with collect_messages(muted=True) as messages:
        calibrate(select_backend("cpu"), projections, geometry)
    return messages.warnings


SHUFFLED = np.argsort(np.arange(120) * 222.4922 % 360)
AS_TEXT = sorted(range(120), key=str)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"spoil": lambda views: views[SHUFFLED]}, "not in the order"),
        ({"spoil": lambda views: views[AS_TEXT]}, "order"),
        ({"spoil": lambda views: views.swapaxes(1, 2)}, "Set transpose"),
        ({"scale": 1.2}, "step"),
        ({"scale": 0.9}, "step"),
        ({"spoil": lambda views: views[:96], "scale": 1.25}, "step"),
        ({"spoil": lambda views: views[:60], "scale": 2}, "step|angles_deg"),
    ],
    ids=[
        "golden",
        "sorted as text",
        "across",
        "long step",
        "short step",
        "cut short",
        "half a turn",
    ],
)
def test_the_cause_is_named_once(seed, fault, words):
    (warning,) = warnings_of(scanned(seed), **fault)
    assert any(word in warning for word in words.split("|")), warning


def test_the_right_step_is_told():
    (warning,) = warnings_of(scanned(1), scale=1.1)
    assert float(warning.split("about ")[1].split()[0]) == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("views", [120, 90, 72])
def test_a_sound_scan_is_not_doubted(seed, views):
    assert not warnings_of(scanned(seed), lambda all_views: all_views[:views])


@pytest.mark.parametrize("teeth", [2, 7, 24])
def test_a_symmetric_part_is_not_doubted(teeth):
    turns = np.arange(teeth) * 2 * np.pi / teeth
    balls = [((15 * np.cos(turn), 15 * np.sin(turn), 2), 1.8) for turn in turns]
    assert not warnings_of(mpf.Scan(integrals(GEOMETRY, [((0, 0, 0), 12), *balls]), GEOMETRY))
