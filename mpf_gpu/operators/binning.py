"""Coarser projections, for the steps that need no detail."""

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array, Floats
from mpf_gpu.core.geometry import G, bin_geometry, crop_detector, select_views


def bin_projections(
    backend: Backend, projections: Array, geometry: G, factor: int, view_step: int = 1
) -> tuple[Array, G]:
    """Average `factor` x `factor` pixels of every `view_step`-th view, and return the geometry.

    The last odd rows and columns are dropped. With nothing to do, the array is the same one.
    """
    factor = min(factor, *geometry.detector_shape)
    if any(n % factor for n in geometry.detector_shape):
        # Dropping pixels moves the detector's middle, so the central ray can no longer go unsaid.
        geometry = crop_detector(geometry, *(slice(0, n) for n in geometry.detector_shape))
    coarse = select_views(bin_geometry(geometry, factor), slice(0, None, view_step))
    kept = projections if view_step == 1 else projections[::view_step]
    if factor == 1:
        return backend.asarray(kept), coarse
    rows, cols = coarse.detector_shape
    result = backend.xp.zeros(coarse.projections_shape, np.float32)
    for views in small_slices(backend, kept.shape):
        strips = kept[views, : rows * factor].reshape(-1, rows, factor, kept.shape[2]).sum(axis=2)
        for k in range(factor):
            result[views] += strips[..., k : cols * factor : factor]
    result /= factor**2
    return result, coarse


def mean_view(
    backend: Backend, projections: Array, views: NDArray[np.intp], shares: Floats | None = None
) -> Array:
    """Return the mean of the views with these indices, weighted by `shares` if given."""
    shares = np.ones(len(views)) if shares is None else shares
    weights = backend.asarray(shares / shares.sum())[:, None, None]
    total = backend.xp.zeros(projections.shape[1:], np.float32)
    for some in small_slices(backend, (len(views), *total.shape)):
        block = projections[backend.xp.asarray(views[some])]
        block *= weights[some]
        total += block.sum(axis=0) if len(block) > 1 else block[0]
    return total
