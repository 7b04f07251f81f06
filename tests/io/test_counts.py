"""The air level where there is no flat, and bad pixels told from the part."""

import numpy as np
import pytest

import mpf_gpu as mpf
from tests.io.scans import AIR, DARK, close, corrected, integrals, no_warnings, write_scan

GEOMETRY = mpf.ConeBeam(150, 300, 2, (64, 96), np.arange(12) * 30)
BALL = integrals(GEOMETRY)
DOWN, ACROSS = np.meshgrid(np.linspace(-1, 1, 64), np.linspace(-1, 1, 96), indexing="ij")
UNEVEN = np.exp(-0.08 * DOWN**2 - 0.15 * ACROSS**2 + 0.04 * ACROSS)


def rod(radius):
    """A part that runs out of the top and the bottom. At radius 1 it fills the panel."""
    return np.broadcast_to(np.sqrt(np.maximum(radius**2 - ACROSS**2, 0)), BALL.shape)


def noisy(projections, beam=1.0, air=AIR):
    return np.random.default_rng(0).poisson(air * beam * np.exp(-projections)).astype(np.uint16)


def without_flat(folder, views):
    return mpf.load_scan(write_scan(folder, GEOMETRY, views, flat=None, dark=None)).projections


@pytest.mark.parametrize(
    ("truth", "beam", "air"),
    [
        (BALL, 1, AIR),
        (BALL, UNEVEN, AIR),
        (BALL, UNEVEN, 1000),
        (BALL / 20, UNEVEN, AIR),
        (integrals(GEOMETRY, [((0, 0, 0), 30)]), UNEVEN, AIR),
        (rod(0.9), np.exp(0.05 * ACROSS - 0.08 * DOWN**2), AIR),
        (rod(0.7) / 15, 1, AIR),
        (rod(0.6) + 0.05 * (DOWN > 0.5), 1, AIR),
    ],
    ids=["even", "uneven", "noisy", "faint", "large", "long", "long and faint", "on foam"],
)
def test_air_is_found(tmp_path, truth, beam, air):
    with no_warnings():
        error = without_flat(tmp_path, noisy(truth, beam, air)) - truth
    by_region = error.reshape(12, 4, 16, 4, 24).mean((0, 2, 4))
    close(by_region, 0, 0.01)


def test_hot_pixels_and_a_collimator_do_not_move_the_air(tmp_path):
    views = noisy(BALL, np.where(np.abs(DOWN) < 0.8, 1, 0.02))
    views[:, 10:50:5, 3:90:7] = 65535
    scan = mpf.load_scan(write_scan(tmp_path, GEOMETRY, views, flat=None, dark=None))
    assert "104 bad pixels" in corrected(scan)[1].notes[-1]
    error = scan.projections - BALL
    assert abs(error[:, 10:54].mean()) < 0.003


def test_a_scan_that_shows_no_air_is_doubted(tmp_path):
    with pytest.warns(mpf.DataWarning, match="little clear air"):
        without_flat(tmp_path, noisy(2 * rod(1.2)))


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_starved_rays_behind_metal_are_not_bad_pixels(tmp_path, dtype):
    truth = BALL + 60 * integrals(GEOMETRY, [((0, 1, 0), 6)])
    with no_warnings():
        scan = mpf.load_scan(write_scan(tmp_path, GEOMETRY, (noisy(truth) + DARK).astype(dtype)))
    close(scan.projections[truth > 14], np.log(2 * AIR), 1)


def test_dead_lines_and_clusters_are_mended(tmp_path):
    views = noisy(BALL) + DARK
    views[:, :, 47] = views[:, 10:13, 10:13] = 0
    scan = mpf.load_scan(write_scan(tmp_path, GEOMETRY, views))
    assert "73 bad pixels" in corrected(scan)[1].notes[0]
    close(scan.projections, BALL, 0.12)
