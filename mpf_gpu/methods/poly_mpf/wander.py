"""Each view's shift on the detector, from the focal spot's wander or the axis's run-out."""

from collections.abc import Sequence

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import map_slices
from mpf_gpu.core import Array, Floats
from mpf_gpu.core.geometry import Geometry, project_points
from mpf_gpu.physics.scanner import Views

# A view with no edges in it keeps its shift, as if that were known to a tenth of a pixel.
_DAMPING = 100.0
# Blur taps hold no more than this.
_MOST_PX = 1.5
_NEIGHBOURS = slice(2, None), slice(1, -1), slice(None, -2)


def shift_steps(backend: Backend, views: Views, residual: Array, gain: Array) -> Floats:
    """Return the Gauss-Newton step of each view's shift, `[view, 2]`."""

    def steps(some: slice) -> Array:
        target, found = views.target[some], []
        for axis in (1, 2):
            after, at, before = ((slice(None),) * axis + (s,) for s in _NEIGHBOURS)
            slope = (target[after] - target[before]) * gain[some][at]
            pull, curvature = ((slope * x).sum(axis=(1, 2)) for x in (residual[some][at], slope))
            found.append(-pull / (curvature / 2 + 2 * _DAMPING))
        return backend.xp.stack(found, axis=1)

    found = backend.xp.concatenate(map_slices(backend, steps, residual.shape))
    return np.asarray(backend.to_host(found), np.float64)


def shifts_of_moves(geometry: Geometry, centre_mm: Floats) -> Floats:
    """Return the shifts that mimic a move of the part along each axis, `[2 views, 3]`."""
    row, col, _ = project_points(geometry, centre_mm + 1e-3 * np.eye(4, 3, -1))
    places = np.stack([row, col], axis=1).reshape(-1, 4)
    return places[:, 1:] - places[:, :1]


def stepped_shifts(
    shifts: Sequence[Floats], steps: Sequence[Floats], moves: Floats
) -> list[Floats]:
    """Return each scan's shifts after its step. `moves` are the first scan's `shifts_of_moves`.

    Shifts can mimic a move of the part, and the volume would drift with them. The first scan sets
    the frame, so its shifts lose whatever such a move explains.
    """
    shifts = [own + step for own, step in zip(shifts, steps, strict=True)]
    shifts[0] -= (moves @ np.linalg.lstsq(moves, shifts[0].ravel())[0]).reshape(-1, 2)
    return [np.clip(own, -_MOST_PX, _MOST_PX) for own in shifts]
