from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from mpf_gpu.backends import select_backend
from mpf_gpu.physics import stray
from mpf_gpu.physics.beam import Materials, in_measured_units
from mpf_gpu.physics.blur import blur_taps
from mpf_gpu.physics.fit import (
    Limits,
    Sample,
    _packed,
    _unpacked,
    linearise,
    normal_products,
    refit,
)
from mpf_gpu.physics.noise import FLOOR, measure_noise
from mpf_gpu.physics.scanner import Acquisition, Scanner, misfit_gradient, misses
from tests.physics.cases import SCANNER, modelled, random_views

CPU = select_backend("cpu")


def test_the_gradient_agrees_with_finite_differences():
    views, low, high = random_views((2, 16, 20))
    ramp = np.fft.rfftfreq(40) + 0.01

    def misfit(a, b):
        model = modelled(a, b, views.spectrum, views.taps)
        miss = views.root_weights * np.log(model / views.target)
        roots = views.root_weights
        gains = (miss * roots).sum(2, keepdims=True) / (roots**2).sum(2, keepdims=True)
        miss -= gains * views.open_rows * roots
        return 0.5 * np.sum(miss * np.fft.irfft(np.fft.rfft(miss, 40) * ramp)[..., :20])

    gradients = low.copy(), high.copy()
    misfit_gradient(CPU, views, ramp, misses(CPU, views, *gradients, outlier=1e9), *gradients)
    rng, start = np.random.default_rng(1), np.array([low, high])
    for _ in range(4):
        # The blur's transpose leaves out the repeated edges, where the model expects air.
        moves = np.pad(rng.normal(0, 1e-5, (2, 2, 14, 18)), ((0, 0), (0, 0), (1, 1), (1, 1)))
        slope = (misfit(*(start + moves)) - misfit(*(start - moves))) / 2
        assert np.vdot(gradients, moves) == pytest.approx(slope, rel=1e-3)


def test_the_taps_are_the_skellam_distribution():
    expected = stats.skellam.pmf(np.arange(-3, 4), 0.3, 0.1)
    np.testing.assert_allclose(blur_taps(0.4, np.array(0.2)), expected, atol=3e-4)


def test_in_measured_units_a_typical_ray_reads_its_line_integral():
    before, spectrum = Materials((0.3, 0.9), (2.0, 0.4)), Acquisition().spectrum
    after, factors = in_measured_units(before, spectrum, 0.8, 1.5)
    for lines in ((0.8, 0), (0.8, 1.5)):
        assert -np.log(np.exp(-(lines @ after.attenuation())) @ spectrum) == pytest.approx(
            sum(lines)
        )
    np.testing.assert_allclose(after.attenuation() * factors[:, None], before.attenuation())


def test_a_gain_for_each_row_changes_no_miss():
    views, low, high = random_views((2, 6, 30))
    views = replace(views, open_rows=np.ones_like(views.open_rows))
    gains = np.random.default_rng(0).uniform(0.9, 1.1, (2, 6, 1)).astype(np.float32)
    found = (
        misses(CPU, some, low.copy(), high.copy(), outlier=1e9)[0]
        for some in (views, replace(views, target=views.target * gains))
    )
    np.testing.assert_allclose(*found, atol=1e-3)


def sample_of(scanner, rows=30):
    """Rows that `scanner` explains exactly, as they look to a scanner with no stray signal."""
    rng, own, shape = np.random.default_rng(0), scanner.acquisitions[0], (rows, 7, 100)
    low = rng.uniform(0, 2, (rows, 1, 100)) * rng.uniform(0.8, 1, shape)
    high = rng.uniform(-3, 4, (rows, 1, 25)).clip(0).repeat(4, 2) * rng.uniform(0.7, 1, shape)
    taps = np.repeat(blur_taps(own.blur, np.zeros((1, 2))), rows, axis=0)
    model = modelled(low, high, scanner.spectrum_table(0), taps)[:, 3]
    bases = rng.uniform(0, 0.2, (len(stray.NAMES), *model.shape))
    measured = model + np.tensordot(own.stray, bases, 1)
    return Sample(
        low,
        high,
        np.zeros(2),
        measured,
        np.full(model.shape, 300.0),
        np.ones((rows, 1)),
        bases,
        np.ones(7),
    )


def linearised(scanner, sample):
    target = sample.target - np.tensordot(scanner.acquisitions[0].stray, sample.bases, 1)
    return linearise(scanner, 0, replace(sample, target=np.maximum(target, FLOOR / 2)))


def test_the_scanners_derivatives_agree_with_finite_differences():
    sample, values = sample_of(SCANNER, 3), _packed(SCANNER)
    *derivatives, miss = linearised(SCANNER, sample)
    for derivative, step in zip(derivatives, 1e-4 * np.eye(len(values)), strict=True):
        slope = (linearised(_unpacked((values + step).tolist()), sample)[-1] - miss) / 1e-4
        np.testing.assert_allclose(derivative, slope, atol=0.02 * np.abs(slope).max())


@pytest.mark.parametrize("faults", [(0.03, 0.0, 0.05, 0.06, 0.0, 0.02), (0.0,) * 6])
def test_the_fit_finds_the_faults_that_are_there_and_no_others(faults):
    own = Acquisition((0.0, 0.2, 0.4, 0.2, 0.2), 0.5 * any(faults), faults)
    sample = sample_of(Scanner(Materials((0.2, 0.8)), (own,)))
    scanner = Scanner(Materials(), (Acquisition(blur=0.3),))
    for _ in range(25):
        products = normal_products(linearised(scanner, sample), np.fft.rfftfreq(200) + 0.002)
        scanner = refit(
            scanner, [products / sample.target.size], [Limits(0.0, sample.darkest)], True
        )
    assert np.abs(linearised(scanner, sample)[-1]).mean() < 0.1
    np.testing.assert_allclose(scanner.acquisitions[0].stray, faults, atol=1e-3)
    assert scanner.acquisitions[0].blur == pytest.approx(own.blur, abs=0.01)


def test_the_primary_is_the_measurement_less_the_stray_images():
    rng = np.random.default_rng(0)
    (now, change), halos, strengths = rng.random((2, 5, 6)), rng.random((4, 5, 6)), rng.random(6)
    bases = stray.expected_bases(now, list(halos), change)
    halo = np.tensordot(strengths[:4], halos, 1)
    found = stray.primary(strengths, now, now - 1.9 * change, halo)
    np.testing.assert_allclose(found, now - np.tensordot(strengths, bases, 1))


@pytest.mark.parametrize("photons", [300, 30_000])
@pytest.mark.parametrize("rows", [1, 64])
def test_the_photons_are_counted_through_a_moving_edge(photons, rows):
    edge = np.arange(200) > np.linspace(60, 140, 40)[:, None, None]
    counts = np.random.default_rng(0).poisson(photons * np.exp(-1.5 * edge), (40, rows, 200))
    found = measure_noise(CPU, -np.log(counts / photons).astype(np.float32))
    assert 0.9 < found.photons / photons < 1.7


@pytest.mark.parametrize("blur", [0, 0.3])
def test_the_noise_shows_the_scintillators_blur(blur):
    counts = np.random.default_rng(0).poisson(10_000.0, (40, 64, 200)).astype(float)
    taps = blur_taps(blur, np.array(0.0))
    blurred = ndimage.correlate(counts, np.outer(taps, taps)[None])
    assert measure_noise(CPU, -np.log(blurred / 10_000)).blur == pytest.approx(blur, abs=0.05)
