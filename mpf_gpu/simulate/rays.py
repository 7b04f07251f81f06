"""The exact length of each ray in each material."""

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import ConeBeam, Floats, Pose
from mpf_gpu.core.cone_beam import view_vectors
from mpf_gpu.simulate.arrays import Singles
from mpf_gpu.simulate.solids import Part, Solid


def path_lengths(part: Part, geometry: ConeBeam, pose: Pose, fine: int = 1) -> dict[str, Singles]:
    """In mm, `[view, row, col]` for each material but air, with `fine` x `fine` rays a pixel."""
    source, first, col_step, row_step = view_vectors(geometry)
    first = first + (col_step + row_step) * (0.5 / fine - 0.5)
    # In the part's frame, the ray to sample (r, c) of a view runs along (1, r, c) @ fans[view].
    fans = np.stack([first - source, row_step / fine, col_step / fine], axis=1) @ pose.rotation
    source = pose.inverse().apply(source)
    shape = np.array(geometry.detector_shape) * fine
    materials = dict.fromkeys(s.material for s in part.solids if s.material != "air")
    lengths = {m: np.zeros((len(source), *shape), np.float32) for m in materials}
    for solid, holder in zip(part.solids, part.holders, strict=True):
        starts, size = _shadow(solid, source, fans, shape)
        chords = _chords(solid, source, fans, starts, size)
        for material, sign in ((solid.material, 1), (holder.material if holder else "air", -1)):
            if material != "air":
                for view, (r, c), chord in zip(lengths[material], starts, chords, strict=True):
                    view[r : r + size[0], c : c + size[1]] += sign * chord
    return lengths


def _shadow(
    solid: Solid, source: Floats, fans: Floats, shape: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """A window on the panel that holds the solid: its start in each view, and its one size."""
    seen = (solid.corners_mm - source[:, None]) @ np.linalg.inv(fans)
    at = seen[..., 1:] / seen[..., :1]
    low = np.clip(np.floor(at.min(axis=1)), 0, shape).astype(np.int64)
    high = np.clip(np.ceil(at.max(axis=1)) + 1, 0, shape).astype(np.int64)
    size = (high - low).max(axis=0)
    return np.minimum(low, shape - size), size


def _chords(
    solid: Solid, source: Floats, fans: Floats, starts: NDArray[np.int64], size: NDArray[np.int64]
) -> Singles:
    fans = fans.copy()
    fans[:, 0] += np.einsum("vi,vij->vj", starts, fans[:, 1:])
    # Start each ray beside the solid, since float32 is too coarse for a far source.
    to_centre = np.array(solid.centre_mm) - source
    origins = fans * (to_centre[:, None] @ np.linalg.inv(fans))[..., :1]
    origins[:, 0] -= to_centre
    o, d = _sampled(origins @ solid.to_unit, size), _sampled(fans @ solid.to_unit, size)
    near, far = np.full_like(d[0], -np.inf), np.full_like(d[0], np.inf)
    if k := solid.round_axes:
        a = np.maximum(_dot(d[:k], d[:k]), 1e-18)
        b = _dot(d[:k], o[:k])
        root = np.sqrt(np.maximum(b * b - a * (_dot(o[:k], o[:k]) - 1), 0))
        near, far = (-b - root) / a, (root - b) / a
    for start, step in zip(o[k:], d[k:], strict=True):
        step[step == 0] = 1e-18
        middle, half = -start / step, 1 / np.abs(step)
        near, far = np.maximum(near, middle - half), np.minimum(far, middle + half)
    rays = _sampled(fans, size)
    return np.asarray(np.maximum(far - near, 0) * np.sqrt(_dot(rays, rays)))


def _sampled(fans: Floats, size: NDArray[np.int64]) -> Singles:
    """`(1, r, c) @ fans` over a window, as `[xyz, view, row, col]`."""
    first, down, across = fans.transpose(1, 2, 0)[..., None, None].astype(np.float32, order="C")
    rows, cols = (np.arange(n, dtype=np.float32) for n in size)
    return np.asarray((first + down * rows[:, None]) + across * cols)


def _dot(a: Singles, b: Singles) -> Singles:
    return np.asarray(np.einsum("i...,i...->...", a, b))
