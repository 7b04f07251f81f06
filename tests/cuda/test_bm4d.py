"""The BM4D kernels, run on the host by the product's launch code, against the CPU backend."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mpf_gpu as mpf
from tests.backends.bm4d_cases import SIGMA, assert_alike, noisy_part


def denoise(backend, volume, search, matches=None):
    matches = None if matches is None else backend.xp.asarray(matches)
    result = backend.bm4d(backend.asarray(volume), SIGMA, search, matches, True)
    return [backend.to_host(array) for array in result]


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("shape", "search"),
    [((9, 14, 11), 4), ((19, 18, 5), 7), ((5, 30, 6), 1), ((4, 5, 102), 7), ((1, 2, 9), 5)],
)
def test_it_agrees_with_the_cpu(either_order, cpu, shape, search):
    volume = noisy_part(shape)
    found, matches = denoise(either_order, volume, search)
    wanted, cpu_matches = denoise(cpu, volume, search)
    assert_alike(found, wanted)
    assert (matches == cpu_matches).mean() > 0.98


def test_it_agrees_with_the_cpu_over_several_thread_blocks_each_way(gpu, cpu):
    volume = noisy_part((7, 44, 119))
    assert_alike(denoise(gpu, volume, 7)[0], denoise(cpu, volume, 7)[0])


@pytest.mark.kernels
def test_kept_matches_are_used_and_air_that_has_filled_is_searched(either_order, cpu):
    volume = noisy_part((8, 9, 17))
    hollow = noisy_part(volume.shape, seed=1)
    hollow[:, :, 9:] = 0
    _, kept = denoise(either_order, hollow, 4)
    searched = kept[..., 0] > 0
    assert searched[:, :, :3].all()
    assert not searched[:, :, 3:].any()
    found, matches = denoise(either_order, volume, 4, kept)
    assert_array_equal(matches[searched], kept[searched])
    assert_alike(found, denoise(cpu, volume, 4, kept)[0])


@pytest.mark.kernels
@pytest.mark.parametrize("layers", [1, 4])
def test_neither_slabs_nor_the_order_of_threads_change_a_bit(gpu, machine, monkeypatch, layers):
    volume = noisy_part((29, 6, 7))
    whole, matches = denoise(gpu, volume, 4)
    monkeypatch.setattr(sys.modules["mpf_gpu.backends.cuda.bm4d"], "SLAB_VOXELS", layers * 3 * 42)
    machine.reverse = True
    before = machine.launches["bm4d_filter"]
    in_slabs, slab_matches = denoise(gpu, volume, 4)
    assert machine.launches["bm4d_filter"] - before == 2 * -(-10 // layers)
    assert_array_equal(in_slabs, whole)
    assert_array_equal(slab_matches, matches)


@pytest.mark.kernels
def test_matches_of_a_wider_search_stay_inside_the_arrays(gpu):
    volume = noisy_part((13, 6, 7))
    _, matches = denoise(gpu, volume, 7)
    assert np.abs(denoise(gpu, volume, 1, matches)[0] - volume).max() < 6 * SIGMA


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_fixed_point_holds_any_scale(gpu, scale):
    volume = noisy_part((8, 9, 10))
    found = mpf.bm4d(gpu.asarray(volume * scale), SIGMA * scale)
    assert_alike(gpu.to_host(found) / scale, mpf.bm4d(volume, SIGMA, device="cpu"))
