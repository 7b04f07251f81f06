"""The projector pair on orbits that are no plain circle."""

from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

import mpf_gpu as mpf
from benchmarks.cases.kernels import FOOTPRINT_FLOPS, agreement, scene
from benchmarks.contest import Contest, Options, Unavailable
from benchmarks.peers import rtk
from mpf_gpu.core.geometry import as_vectors


def helix(step: str, options: Options) -> Contest:
    """Time a helix beside a circle. It climbs little, so that it sees about as many voxels."""
    circle, grid, volume = scene(options.size)
    vectors = as_vectors(circle).vectors.copy()
    vectors[:, [2, 5]] += np.linspace(-4, 4, len(vectors))[:, None]
    orbit = mpf.VectorBeam(vectors, circle.detector_shape)
    ours, peer = (mpf.Projector(g, grid, device=options.device) for g in (orbit, circle))
    given = options.backend.asarray(volume)
    if step == "back":
        given = ours.forward(given)
    return Contest(
        _work(options.size),
        partial(getattr(ours, step), given),
        "our own circle",
        lambda: partial(getattr(peer, step), given),
        target=1 / 1.3,
        flops=FOOTPRINT_FLOPS * options.size**4,
    )


def leaning(degrees: float, options: Options) -> Contest:
    """Time a circle whose axis leans away from z, so that no view is upright."""
    if options.device != "cpu":
        raise Unavailable("RTK is timed on the CPU only")
    circle, grid, volume = scene(options.size)
    lean = Rotation.from_euler("x", degrees, degrees=True)
    vectors = (as_vectors(circle).vectors.reshape(-1, 3) @ lean.as_matrix().T).reshape(-1, 12)
    orbit = mpf.VectorBeam(vectors, circle.detector_shape)
    return Contest(
        _work(options.size),
        partial(mpf.Projector(orbit, grid, device=options.device).forward, volume),
        "RTK's Joseph projector",
        partial(rtk.forward, volume, orbit, grid),
        target=5,
        flops=FOOTPRINT_FLOPS * options.size**4,
        compare=partial(agreement, options),
    )


def _work(size: int) -> str:
    return f"{size}³ voxels, {size} views of {size}²"


CASES = {
    **{f"{step}-helix": partial(helix, step) for step in ("forward", "back")},
    **{f"forward-leaning-{degrees}": partial(leaning, degrees) for degrees in (8, 45)},
}
