"""Carry on the rows of a part that leaves the detector sideways, so that the ramp sees no cliff."""

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array


def truncated_sides(backend: Backend, projections: Array) -> tuple[bool, bool]:
    """Return whether the part's shadow reaches the first column, and whether the last."""
    views, rows, cols = projections.shape
    sample = projections[:: max(views // 16, 1), :: max(rows // 64, 1), :: max(cols // 64, 1)]
    faint = 0.1 * float(abs(sample).mean())

    def is_shaded(column: int) -> bool:
        edge = backend.to_host(projections[:: max(views // 64, 1), :, column])
        noise = float(np.median(np.abs(edge - np.roll(edge, 1, axis=0))))
        return bool(ndimage.uniform_filter(edge, (1, 5)).max() > max(faint, 3 * noise))

    return is_shaded(0), is_shaded(-1)


def truncation_padding(backend: Backend, inward: Array, length: int) -> Array:
    """Return `length` more columns, going outward, for rows that are truncated at column 0.

    `length` is also the distance from the axis to that edge. Each row goes on as the shadow of
    the centred disk that has its slope there, and reaches zero within `length` at the latest.
    """
    xp = backend.xp
    band = max(inward.shape[-1] // 32, 1)
    edge = inward[..., :1]
    outer = inward[..., :band].mean(axis=-1, keepdims=True)
    inner = inward[..., : 3 * band][..., -band:].mean(axis=-1, keepdims=True)
    # The square of a disk's shadow falls with the square of the distance from the axis.
    beyond = np.arange(1, length + 1)
    fall = beyond * (1 + beyond / (2 * length))
    run = 2 * band * max(1 - 1.5 * band / length, 0.5)
    rate = (inner**2 - outer**2) / (run * edge**2 + np.float32(1e-20))
    left = xp.clip(rate, 1 / float(fall[-1]), 1) * backend.asarray(-fall)
    left += 1
    xp.sqrt(xp.maximum(left, 0, out=left), out=left)
    left *= edge
    return left
