import numpy as np
import pytest

from mpf_gpu.backends import select_backend
from mpf_gpu.backends.slabs import bm4d_in_slabs

CPU = select_backend("cpu")


@pytest.mark.parametrize(("depth", "planes", "search"), [(101, 24, 4), (74, 48, 2), (3, 24, 4)])
def test_slabs_give_the_bits_of_the_whole_with_kept_matches_too(depth, planes, search):
    rng = np.random.default_rng(depth)
    first, second = rng.normal(1, 0.3, (2, depth, 10, 9)).astype(np.float32)
    first[depth // 2 :, :6] = 0

    def each(slabs):
        return [CPU.bm4d(*slab) for slab in slabs]

    matches = None
    for volume in (first, second, first):
        in_slabs = bm4d_in_slabs(np, each, planes, (volume, 0.3, search, matches, True))
        whole, matches = CPU.bm4d(volume, 0.3, search, matches, True)
        np.testing.assert_array_equal(in_slabs[0], whole)
        np.testing.assert_array_equal(in_slabs[1], matches)
