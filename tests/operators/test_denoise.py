import signal
import sys
import time

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.backends.slabs import bm4d_slabs
from mpf_gpu.operators.denoise import require_tampere, tampere_bm4d
from tests.backends.bm4d_cases import SIGMA, noisy_part, part, rms


@pytest.fixture
def cpu():
    return select_backend("cpu")


def test_it_removes_most_of_the_noise_and_leaves_its_input():
    volume = noisy_part((33, 34, 35))
    volume.flags.writeable = False
    found = mpf.bm4d(volume, SIGMA)
    assert found.dtype == np.float32
    assert rms(found - part(volume.shape)) < SIGMA / 5


@pytest.mark.parametrize(
    "convert", [np.asfortranarray, lambda v: v.astype(">f8"), np.uint16, np.ndarray.tolist]
)
def test_any_real_array_will_do(convert):
    volume = np.round(500 + 1000 * noisy_part((6, 7, 8)))
    assert_array_equal(mpf.bm4d(convert(volume), 100), mpf.bm4d(volume, 100))


@pytest.mark.parametrize(
    ("volume", "sigma", "words"),
    [
        (np.ones((8, 8)), 1, "three axes"),
        (np.ones((0, 8, 8)), 1, "none empty"),
        (np.full((4, 4, 4), np.nan), 1, "NaN"),
        (np.ones((4, 4, 4), complex), 1, "real numbers"),
        (np.ones((4, 4, 4)), -1, "0 or more"),
        (np.ones((4, 4, 4)), np.inf, "finite"),
        (np.ones((4, 4, 4)), [1, 2], "one number"),
    ],
)
def test_bad_input_is_named(volume, sigma, words):
    with pytest.raises(mpf.InputError, match=words):
        mpf.bm4d(volume, sigma)


@pytest.mark.parametrize(("planes", "search"), [(1, 1), (30, 4), (24, 5), (50, 7), (999, 4)])
def test_slabs_give_the_bits_of_the_whole(cpu, planes, search):
    volume = noisy_part((146, 9, 27))
    slabs = list(bm4d_slabs(len(volume), planes, search))
    pieces = [cpu.bm4d(volume[read], SIGMA, search)[0][keep] for read, keep in slabs]
    assert_array_equal(np.concatenate(pieces), cpu.bm4d(volume, SIGMA, search)[0])
    assert max(map(len, pieces)) <= max(planes, 24)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
def test_a_signal_stops_it_midway(monkeypatch):
    monkeypatch.setenv("MPF_GPU_THREADS", "1")
    backend = select_backend("cpu")
    slab = noisy_part((24, 120, 120))
    start = time.process_time()
    backend.bm4d(slab, SIGMA, 7)
    one_slab = time.process_time() - start
    volume = np.tile(slab, (60, 1, 1))
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        start = time.process_time()
        signal.setitimer(signal.ITIMER_VIRTUAL, one_slab)
        with pytest.raises(KeyboardInterrupt):
            backend.bm4d(volume, SIGMA, 7)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    # The first stage alone would take as long as 30 slabs.
    assert time.process_time() - start < 15 * one_slab


def test_ours_is_within_a_third_of_a_decibel_of_the_package(cpu, shared):
    pytest.importorskip("bm4d")
    bone = tifffile.imread(shared / "data" / "volumes" / "bone_128x128x128.tif")
    truth = bone[50:74, 50:74, 50:74] / np.float32(255)
    volume = truth + SIGMA * np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    theirs = rms(tampere_bm4d(cpu, volume, SIGMA) - truth)
    assert theirs < SIGMA / 2
    assert 20 * np.log10(rms(mpf.bm4d(volume, SIGMA) - truth) / theirs) < 0.3


def test_the_package_is_repeatable_and_works_at_any_scale(cpu):
    pytest.importorskip("bm4d")
    volume = noisy_part((12, 13, 14))
    found = tampere_bm4d(cpu, volume, SIGMA)
    assert found.dtype == np.float32
    assert rms(found - part(volume.shape)) < 0.7 * SIGMA
    assert_array_equal(tampere_bm4d(cpu, volume, SIGMA), found)
    tiny = tampere_bm4d(cpu, volume * np.float32(1e-6), SIGMA * 1e-6)
    assert rms(tiny * 1e6 - found) < 0.01 * SIGMA


def test_the_package_copes_with_thin_flat_and_clean_volumes(cpu):
    pytest.importorskip("bm4d")
    thin = noisy_part((2, 12, 13))
    assert rms(tampere_bm4d(cpu, thin, SIGMA) - part(thin.shape)) < 0.8 * SIGMA
    assert_array_equal(tampere_bm4d(cpu, thin, 0), thin)
    assert not tampere_bm4d(cpu, np.zeros_like(thin), SIGMA).any()


def test_a_missing_package_names_the_extra_and_the_licence(monkeypatch):
    monkeypatch.setitem(sys.modules, "bm4d", None)
    with pytest.raises(mpf.InputError, match=r"non-commercial.*mpf-gpu\[bm4d\]"):
        require_tampere()
