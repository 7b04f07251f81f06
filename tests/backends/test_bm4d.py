"""The CPU's BM4D, on each instruction set."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpf_gpu.backends import select_backend
from tests.backends.bm4d_cases import SIGMA, assert_alike, noisy_part, part, rms
from tests.backends.bm4d_twin import twin


def with_air(shape):
    volume = noisy_part(shape)
    volume[:, :, : shape[2] // 3] = 0
    return volume


@functools.cache
def oracle(shape, search):
    return twin(with_air(shape), SIGMA, search)


@pytest.mark.parametrize(
    ("shape", "search"),
    [
        ((19, 20, 21), 7),
        ((53, 6, 9), 7),
        ((5, 26, 56), 4),
        ((8, 54, 7), 5),
        ((7, 9, 11), 1),
        ((4, 5, 6), 3),
        ((4, 4, 4), 2),
    ],
)
def test_it_agrees_with_its_twin(cpu, shape, search):
    found, matches = cpu.bm4d(with_air(shape), SIGMA, search)
    assert_alike(found, oracle(shape, search)[0])
    assert matches is None


def test_kept_matches_serve_both_stages(cpu):
    first, second = noisy_part((11, 12, 29)), noisy_part((11, 12, 29), seed=1)
    _, kept = cpu.bm4d(first, SIGMA, 4, None, True)
    before = kept.copy()
    found, again = cpu.bm4d(second, SIGMA, 4, kept, True)
    assert_alike(found, twin(second, SIGMA, 4, twin(first, SIGMA, 4)[1])[0])
    assert_array_equal(kept, before)
    assert_array_equal(again, before)


def test_kept_matches_are_compact(cpu):
    volume = np.zeros((64, 64, 64), np.float32)
    assert cpu.bm4d(volume, SIGMA, 7, None, True)[1].nbytes < 0.3 * volume.nbytes


def test_blocks_that_were_air_are_searched_when_they_fill(cpu):
    volume = noisy_part((9, 10, 11))
    zeros, kept = cpu.bm4d(np.zeros_like(volume), SIGMA, 4, None, True)
    assert not zeros.any()
    assert_array_equal(cpu.bm4d(volume, SIGMA, 4, kept)[0], cpu.bm4d(volume, SIGMA, 4)[0])


def test_foreign_matches_are_refused_or_harmless(cpu):
    volume = noisy_part((9, 30, 11))
    _, kept = cpu.bm4d(volume, SIGMA, 4, None, True)
    with pytest.raises(ValueError, match="another shape"):
        cpu.bm4d(noisy_part((9, 10, 11)), SIGMA, 4, kept)
    junk = np.random.default_rng(0).integers(2**16, size=kept.shape, dtype=np.uint16)
    assert np.isfinite(cpu.bm4d(volume, SIGMA, 4, junk)[0]).all()


@pytest.mark.usefixtures("cpu")
def test_threads_do_not_change_a_bit(monkeypatch):
    # One thread takes two layers of tiles at a time, and five threads take them all.
    volume = noisy_part((101, 75, 54))
    results = []
    for threads in "15":
        monkeypatch.setenv("MPF_GPU_THREADS", threads)
        results.append(select_backend("cpu").bm4d(volume, SIGMA, 2, None, True))
    for one, many in zip(*results, strict=True):
        assert_array_equal(one, many)


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1e6, 1e30, -1])
def test_the_scale_does_not_matter(cpu, scale):
    volume = noisy_part((12, 13, 14))
    found, _ = cpu.bm4d(volume * np.float32(scale), SIGMA * abs(scale), 4)
    assert_alike(found / np.float32(scale), cpu.bm4d(volume, SIGMA, 4)[0])


def test_a_level_is_kept_however_strong_the_filter(cpu):
    level = np.full((9, 10, 11), 0.37, np.float32)
    assert_allclose(cpu.bm4d(level, 100.0, 4)[0], level, rtol=1e-6)


@pytest.mark.parametrize("sigma", [0, 1e-300, 1e-36, 1e-12])
def test_no_noise_changes_nothing(cpu, sigma):
    volume = 1000 + noisy_part((9, 10, 11))
    found, _ = cpu.bm4d(volume, sigma, 4)
    assert_array_equal(found, volume)
    assert not np.shares_memory(found, volume)


@pytest.mark.parametrize("shape", [(1, 40, 41), (40, 2, 41), (40, 41, 3), (1, 1, 900)])
def test_a_volume_thinner_than_a_block_is_denoised(cpu, shape):
    truth = np.ascontiguousarray(part((40, 41, 900))[20:21, 20:21]) if shape[1] == 1 else 0.5
    volume = truth + SIGMA * np.random.default_rng(0).standard_normal(shape, np.float32)
    found, _ = cpu.bm4d(volume, SIGMA, 5)
    assert found.shape == shape
    assert found.flags.c_contiguous
    assert rms(found - truth) < 0.4 * SIGMA
