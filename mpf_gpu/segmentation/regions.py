"""Connected regions of a coarse mask. They are labelled on the host, as the masks are small."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions of a mask, numbered from 1. Arrays by region have an unused entry 0."""

    backend: Backend
    labels: NDArray[Any]
    count: int

    def sums(self, values: Array | None = None) -> Floats:
        """Return the sum of the volume `values` over each region, or else its number of voxels."""
        inside = self.labels > 0
        weights = None if values is None else self.backend.to_host(values)[inside]
        return np.bincount(self.labels[inside], weights, self.count + 1).astype(np.float64)

    def mask(self, chosen: NDArray[Any]) -> Array:
        """Return the voxels of the regions for which `chosen` is true."""
        return self.backend.xp.asarray(np.append(False, chosen[1:])[self.labels])


def regions_of(backend: Backend, mask: Array) -> Regions:
    """Label the voxels of `mask` that join through faces, edges or corners."""
    return Regions(backend, *ndimage.label(backend.to_host(mask), np.ones((3, 3, 3))))


def joined_to(backend: Backend, mask: Array, seeds: Array) -> Array:
    """Return the regions of `mask` that hold a voxel of `seeds`."""
    if not (mask & seeds).any():
        return mask & seeds
    regions = regions_of(backend, mask)
    return regions.mask(regions.sums(seeds) > 0)
