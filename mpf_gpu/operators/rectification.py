"""Resample the views of any orbit on upright detectors, for which the CPU has a faster kernel.

From one source, two flat detectors see the same rays, so only their sampling changes.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array, Floats, Scan, VectorBeam
from mpf_gpu.core.geometry import central_rays, projection_matrices, view_vectors
from mpf_gpu.core.vector_beam import unit
from mpf_gpu.operators.derotation import Taps, interpolate_views, interpolation_taps

# Beyond this, an upright detector would hold too little of the real one, or too much else.
_MOST_LEAN_DEG, _LEAST_COVERED = 20.0, 0.85
# A move of less than this many pixels is no move.
_SAME_PX = 0.005


def rectify_scan(backend: Backend, scan: Scan) -> Scan:
    """Return the scan on upright detectors, or as it is if they are upright already or lean far.

    Its rows must rise with z. Rays that miss the real detector get no weight.
    """
    geometry, xp = scan.geometry, backend.xp
    if not isinstance(geometry, VectorBeam) or (upright := upright_geometry(geometry)) is None:
        return scan
    shape, real = upright.projections_shape, geometry.detector_shape
    projections = xp.empty(shape, np.float32)
    runs = list(_runs(_homographies(geometry, upright), shape[1:]))
    is_mask = scan.weights is None or scan.weights.dtype == np.bool_
    shared = len(runs) == 1 and (scan.weights is None or scan.weights.strides[0] == 0)
    weights = xp.empty((1 if shared else shape[0], *shape[1:]), np.bool_ if is_mask else np.float32)
    for run, homography in runs:
        row, col = _on_real_detector(homography, shape[1:])
        measured = xp.asarray(_inside(row, col, real))
        cubic, linear = (_passes(backend, homography, row, real, order) for order in (3, 1))
        for some in small_slices(backend, (run.stop - run.start, *shape[1:])):
            views = slice(run.start + some.start, run.start + some.stop)
            rays = interpolate_views(backend, scan.projections[views], cubic, ringing=False)
            projections[views] = rays.reshape(-1, *shape[1:])
            if views.start >= len(weights):
                continue
            kept = measured
            if scan.weights is not None:
                given = backend.asarray(scan.weights[views][: len(weights)])
                given = interpolate_views(backend, given, linear).reshape(-1, *shape[1:])
                kept = (given > 0.75 if is_mask else given) * measured
            weights[views] = kept
    if scan.weights is None and bool(weights.all()):
        return replace(scan, projections=projections, geometry=upright)
    weights = xp.broadcast_to(weights, shape) if shared else weights
    return replace(scan, projections=projections, geometry=upright, weights=weights)


def upright_geometry(geometry: VectorBeam) -> VectorBeam | None:
    """Return upright detectors through the middles of the real ones, if those are near them."""
    source, middle, col_step, row_step = np.hsplit(geometry.vectors, 4)
    (rows, cols), least = geometry.detector_shape, math.cos(math.radians(_MOST_LEAN_DEG))
    climb = np.abs(central_rays(geometry)[:, 2]).max()
    if rows < 4 or unit(row_step)[:, 2].min() < least or 1 - climb**2 < least**2:
        return None
    across = unit(col_step * (1, 1, 0)) * np.linalg.norm(col_step, axis=1, keepdims=True)
    up = np.linalg.norm(row_step, axis=1, keepdims=True) * (0, 0, 1)
    moved = cols * np.abs(across - col_step).max() + rows * np.abs(up - row_step).max()
    if moved < _SAME_PX * min(up[:, 2].min(), np.linalg.norm(across, axis=1).min()):
        return None
    upright = VectorBeam(np.hstack([source, middle, across, up]), (rows, cols))
    # Rows are added or dropped in pairs, so that the middle pixels stay as sharp as they were.
    ends = _homographies(geometry, upright) @ [[cols / 2] * 2, [0, rows], [1, 1]]
    held = float(np.median(ends[:, 1, 1] / ends[:, 2, 1] - ends[:, 1, 0] / ends[:, 2, 0]))
    upright = VectorBeam(upright.vectors, (rows + 2 * round((rows / held - 1) * rows / 2), cols))
    some = _homographies(geometry, upright)[:: math.ceil(len(source) / 8)]
    places = (_on_real_detector(h, upright.detector_shape) for h in some)
    covered = min(_inside(*place, (rows, cols)).mean() for place in places)
    return upright if covered >= _LEAST_COVERED else None


def _homographies(real: VectorBeam, upright: VectorBeam) -> Floats:
    """Return `[view, 3, 3]`, from an upright (col, row, 1) to a real (col w, row w, w)."""
    source, first, col_step, row_step = view_vectors(upright)
    rays = np.stack([col_step, row_step, first - source], axis=2)
    return np.asarray(projection_matrices(real)[..., :3] @ rays)


def _runs(homographies: Floats, shape: tuple[int, ...]) -> Iterator[tuple[slice, Floats]]:
    """Yield the runs of views that are resampled alike. A rigid orbit is one run."""
    corners = homographies @ [[0, shape[1]] * 2, [0, 0, shape[0], shape[0]], [1] * 4]
    corners, start = corners[:, :2] / corners[:, 2:], 0
    for k in range(1, len(corners) + 1):
        if k == len(corners) or np.abs(corners[k] - corners[start]).max() > _SAME_PX:
            yield slice(start, k), homographies[start]
            start = k


def _on_real_detector(homography: Floats, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    rows, cols = np.arange(shape[0])[:, None], np.arange(shape[1])
    col, row, w = (a * cols + b * rows + c for a, b, c in homography)
    return row / w, col / w


def _inside(row: Floats, col: Floats, shape: tuple[int, int]) -> Array:
    return (abs(2 * row - shape[0] + 1) <= shape[0]) & (abs(2 * col - shape[1] + 1) <= shape[1])


def _passes(
    backend: Backend, homography: Floats, row: Floats, real: tuple[int, int], order: int
) -> tuple[Taps, Taps]:
    """Return two 1D interpolations: along the real rows, and then along the upright columns."""
    lines, columns = np.arange(real[0])[:, None], np.arange(row.shape[1])
    # An upright column is the line a col + b row + c = 0 on the real detector.
    inverse = np.linalg.inv(homography)
    a, b, c = inverse[0][:, None] - columns * inverse[2][:, None]
    return (
        interpolation_taps(backend, -(b * lines + c) / a, real[1], 1, lines * real[1], order),
        interpolation_taps(backend, row, real[0], len(columns), columns, order),
    )
