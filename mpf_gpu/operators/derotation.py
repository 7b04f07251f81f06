"""Resample a rolled panel so that its rows lie across the axis of rotation."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import map_slices
from mpf_gpu.core import Array, ConeBeam, Floats
from mpf_gpu.core.cone_beam import centre_px

Taps = list[tuple[Array, Array]]
"""For each tap, the pixel of the flattened view that each output reads, and its weight."""


def derotate(
    backend: Backend,
    projections: Array,
    geometry: ConeBeam,
    order: int = 3,
    *,
    ringing: bool = True,
) -> tuple[Array, ConeBeam]:
    """The projections on a panel with no roll, and its geometry. With no roll, the same array.

    `order` is 1 (linear, which keeps weights positive) or 3 (cubic). Past the real panel's edge
    the nearest pixel stands in. A panel that lies on its side swaps its rows and columns.
    Without `ringing`, a value stays between its neighbours, or the rays beside a metal's shadow
    would dip as if they had met a void.
    """
    derotated = derotated_geometry(geometry)
    if not geometry.roll_deg:
        return projections, derotated
    xp, passes = backend.xp, _passes(backend, geometry, derotated, order)
    result = xp.empty((len(projections), *derotated.detector_shape), np.float32)

    def turn(views: slice) -> None:
        block = interpolate_views(backend, projections[views], passes, ringing=ringing)
        result[views] = block.reshape(-1, *derotated.detector_shape)

    map_slices(backend, turn, projections.shape)
    return result, derotated


def interpolate_views(
    backend: Backend, views: Array, passes: Iterable[Taps], *, ringing: bool = True
) -> Array:
    """Apply 1D interpolations in turn, and return `[view, pixel]`. See `derotate` for `ringing`."""
    xp, block = backend.xp, views.reshape(len(views), -1)
    for taps in passes:
        source, block = block, _interpolate(block, taps)
        if len(taps) == 4 and not ringing:
            a, b = (source.take(pixels, axis=1) for pixels, _ in taps[1:3])
            block = xp.minimum(xp.maximum(block, xp.minimum(a, b)), xp.maximum(a, b))
    return block


def derotate_weights(backend: Backend, weights: Array, geometry: ConeBeam) -> Array:
    """Derotate ray weights. A mask stays a mask, and one image for all views stays one image."""
    shared = weights.strides[0] == 0
    turned = derotate(backend, weights[:1] if shared else weights, geometry, 1)[0]
    if weights.dtype == np.bool_:
        turned = turned > 0.75
    return backend.xp.broadcast_to(turned, (len(weights), *turned.shape[1:])) if shared else turned


def derotated_geometry(geometry: ConeBeam) -> ConeBeam:
    """The panel with no roll that covers most of the real one."""
    if not geometry.roll_deg:
        return replace(geometry, roll_deg=0.0)
    cos, sin = _cos_sin(geometry)
    shape = np.array(geometry.detector_shape)
    centre = np.array(centre_px(geometry))
    row, col = centre - (shape - 1) / 2
    shape = shape[::-1] if abs(sin) > abs(cos) else shape
    moved = (shape - 1) / 2 + (row * cos + col * sin, col * cos - row * sin)
    if cos > abs(sin):
        # A move by whole pixels leaves the pixels around the central ray as sharp as they were.
        moved = centre + np.round(moved - centre)
    return replace(geometry, detector_shape=tuple(shape), centre_px=tuple(moved), roll_deg=0.0)


def _cos_sin(geometry: ConeBeam) -> tuple[float, float]:
    roll = np.radians(geometry.roll_deg or 0.0)
    return float(np.cos(roll)), float(np.sin(roll))


def _passes(
    backend: Backend, rolled: ConeBeam, derotated: ConeBeam, order: int
) -> tuple[Taps, Taps]:
    """A turn as two 1D interpolations: along the panel's lines, and then across them."""
    cos, sin = _cos_sin(rolled)
    (rows, cols), (row0, col0) = rolled.detector_shape, centre_px(rolled)
    v, u = (
        np.arange(n) - c
        for n, c in zip(derotated.detector_shape, centre_px(derotated), strict=True)
    )
    v, strides = v[:, None], (cols, 1)
    if abs(sin) > abs(cos):
        # Read the panel a quarter turn on, where what is left of the roll is small.
        rows, cols, row0, col0, strides = cols, rows, col0, row0, (1, cols)
        cos, sin, u = sin, cos, -u
    line = np.arange(rows)[:, None]
    along = col0 + (u + (line - row0) * sin) / cos
    across = row0 + v * cos - u * sin
    return (
        interpolation_taps(backend, along, cols, strides[1], line * strides[0], order),
        interpolation_taps(backend, across, rows, len(u), np.arange(len(u)), order),
    )


def interpolation_taps(
    backend: Backend, at: Floats, size: int, stride: int, base: Array, order: int
) -> Taps:
    """Return the taps at positions `at` along lines of `size` pixels, which start at `base`."""
    xp = backend.xp
    at = np.clip(at, 0, size - 1)
    whole = xp.asarray(at.astype(np.intp))
    t = backend.asarray(at % 1).ravel()
    weights = {0: 1 - t, 1: t} if order == 1 else cubic_weights(t)
    return [
        ((xp.clip(whole + k, 0, size - 1) * stride + xp.asarray(base)).ravel(), weight)
        for k, weight in weights.items()
    ]


def cubic_weights(t: Any) -> dict[int, Array]:
    """Return Keys' cubic weights of the pixels -1 to 2, for a point `t` past pixel 0."""
    s = 1 - t
    return {
        -1: -0.5 * t * s * s,
        0: 1 + t * t * (1.5 * t - 2.5),
        1: 1 + s * s * (1.5 * s - 2.5),
        2: -0.5 * s * t * t,
    }


def _interpolate(block: Array, taps: Taps) -> Array:
    (pixels, weights), *others = taps
    total = block.take(pixels, axis=1) * weights
    for pixels, weights in others:
        total += block.take(pixels, axis=1) * weights
    return total
