"""The projector pair, FDK, resampling and the solver's steps, one at a time."""

from functools import partial
from typing import Any

import numpy as np
import scipy.fft

import mpf_gpu as mpf
from benchmarks.contest import Contest, Options, Unavailable
from benchmarks.peers import astra, mbirjax, rtk
from mpf_gpu.core import Array
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.core.pose import index_map

# A voxel meets two columns and two rows of the panel: four multiply-adds.
FOOTPRINT_FLOPS = 8
# 64 + 16 + 4 multiply-adds, and two passes of the prefilter along each axis.
_CUBIC_FLOPS = 2 * 84 + 18
_TARGETS = {"forward": 30, "back": 32, "fdk": 38}
_RTK_NAMES = {"forward": "Joseph projector", "back": "voxel back projector", "fdk": "FDK"}


def scene(size: int) -> tuple[mpf.ConeBeam, mpf.Grid, Array]:
    """A cone of 23°, and a block in it with no voxel at zero, so that no work can be skipped."""
    grid = mpf.Grid((size,) * 3, 60 / size)
    angles = np.arange(size) * 360 / size
    geometry = mpf.ConeBeam(150, 600, 240 / size, (size, size), angles, roll_deg=0)
    z, y, x = np.ix_(*(axis.astype(np.float32) for axis in axes_mm(grid)))
    block = (abs(x - 4) < 12) & (abs(y + 3) < 15) & (abs(z - 2) < 18)
    return geometry, grid, np.where(block, np.float32(0.05), np.float32(1e-6))


def projection(step: str, peer: Any, options: Options) -> Contest:
    """One of "forward", "back" and "fdk", through the public interface."""
    on_host = options.device == "cpu"
    if peer is mbirjax and not on_host:
        raise Unavailable("mbirjax is timed on the CPU only")
    # mbirjax needs minutes at the full size.
    size = options.size // 2 if peer is mbirjax else options.size
    geometry, grid, volume = scene(size)
    projector = mpf.Projector(geometry, grid, device=options.device)
    given = options.backend.asarray(volume)
    if step != "forward":
        given = projector.forward(given)
    if step == "fdk":
        ours = partial(mpf.fdk, mpf.Scan(given, geometry), grid, device=options.device)
    else:
        ours = partial(getattr(projector, step), given)
    peer = peer if on_host else astra
    return Contest(
        f"{size}³ voxels, {size} views of {size}²",
        ours,
        {rtk: f"RTK's {_RTK_NAMES[step]}", mbirjax: "mbirjax", astra: "bare ASTRA"}[peer],
        partial(getattr(peer, step), given, geometry, grid),
        target=_TARGETS[step] if peer is rtk else None,
        flops=FOOTPRINT_FLOPS * size**4,
        bytes_moved=8 * size**3,
        compare=partial(agreement, options),
    )


def resample(order: int, options: Options) -> Contest:
    """A turn about all three axes."""
    backend, (_, grid, volume) = options.backend, scene(options.size)
    volume, pose = backend.asarray(volume), mpf.Pose.from_euler_deg((10, 25, 40), (0.3, -0.2, 0.1))
    matrix = backend.xp.asarray(index_map(pose, grid, grid))
    return Contest(
        f"{options.size}³ voxels, order {order}",
        partial(mpf.resample, volume, pose, grid, order, device=options.device),
        f"{backend.ndimage.__name__}.affine_transform",
        lambda: partial(backend.ndimage.affine_transform, volume, matrix, order=order),
        target=45 if order == 3 else None,
        flops=grid.size * (_CUBIC_FLOPS if order == 3 else 2 * 14),
        bytes_moved=8 * grid.size,
        compare=partial(agreement, options),
    )


def preconditioner(options: Options) -> Contest:
    """The filter that each step of conjugate gradients applies to every slice."""
    backend, (_, grid, volume) = options.backend, scene(options.size)
    side, size = scipy.fft.next_fast_len(options.size, real=True), options.size
    cycles = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    volume, response, plane = backend.asarray(volume), backend.asarray(cycles), (side, side)

    def by_library() -> Array:
        spectrum = backend.fft.rfft2(volume, plane) * response
        return backend.fft.irfft2(spectrum, plane)[:, :size, :size]

    return Contest(
        f"{size} slices of {size}²",
        partial(backend.filter_slices, volume, response, plane),
        backend.fft.__name__,
        lambda: by_library,
        flops=5 * grid.size * np.log2(side**2),
        bytes_moved=8 * grid.size,
        compare=partial(agreement, options),
    )


def mann_update(options: Options) -> Contest:
    """The weighted mean and the update of three agents."""
    backend, shape = options.backend, (options.size,) * 3
    w, x, weights = (backend.xp.full((k, *shape), 0.5, np.float32) for k in (3, 3, 2))
    return Contest(
        f"{options.size}³ voxels, two poses",
        partial(backend.mann_update, w, x, weights, 1.0, 0.5),
        bytes_moved=2 * w.nbytes + x.nbytes + weights.nbytes + x[0].nbytes,
    )


def cg_step(options: Options) -> Contest:
    """The line search and the updates of one step, which reads its six arrays twice."""
    backend, shape = options.backend, (options.size,) * 3
    x, direction, target, *rays = backend.xp.ones((6, *shape), np.float32)
    return Contest(
        f"{options.size}³ voxels and as many rays",
        partial(backend.cg_step, x, direction, target, 1.0, *rays),
        bytes_moved=(6 + 5 + 3) * x.nbytes,
    )


def agreement(options: Options, ours: Array, theirs: Array | None) -> dict[str, float]:
    """Shows that both did the same work. Back projectors differ in scale, so that is left out."""
    if theirs is None:
        return {}
    a, b = (options.backend.to_host(array)[::3].ravel() for array in (ours, theirs))
    return {"correlation": float(np.corrcoef(a, b)[0, 1])}


CASES = {
    **{step: partial(projection, step, rtk) for step in _TARGETS},
    **{f"{step}-mbirjax": partial(projection, step, mbirjax) for step in _TARGETS},
    "resample-cubic": partial(resample, 3),
    "resample-linear": partial(resample, 1),
    "preconditioner": preconditioner,
    "mann-update": mann_update,
    "cg-step": cg_step,
}
