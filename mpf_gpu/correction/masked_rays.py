"""Stand-ins for rays of no weight, since an FDK and the estimates read every ray."""

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array


def fill_masked_rays(backend: Backend, projections: Array, weights: Array) -> Array:
    """Each ray of weight 0 takes a neighbour's value: in another view, else column, else row."""
    if float(weights.min()) > 0:
        return projections
    rays, missing = projections.copy(), weights <= 0
    for axis in (0, 2, 1):
        values, gaps = rays.swapaxes(0, axis), missing.swapaxes(0, axis)
        open_at = backend.to_host(gaps.any(axis=(1, 2))).nonzero()[0].tolist()
        for step, order in ((-1, open_at), (1, open_at[::-1])):
            for k in (k for k in order if 0 <= k + step < len(values)):
                values[k] = backend.xp.where(gaps[k], values[k + step], values[k])
                gaps[k] &= gaps[k + step]
    return rays
