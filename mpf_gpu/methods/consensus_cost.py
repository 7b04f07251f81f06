"""What a run needs, from the sizes of its arrays: bytes at its fullest stage, and a rough time.

The counts are those of the arrays that each stage holds. `benchmarks.memory` checks them.
"""

import math

from mpf_gpu.backends.bm4d import TILE
from mpf_gpu.core.options import Settings
from mpf_gpu.runtime.sizes import Sizes
from mpf_gpu.runtime.worker import Needs

# Beyond a process that has just started: the libraries that come later, and the coarse grids.
FIXED_BYTES = 55e6
_FDK_VOLUMES = 4
_USUAL_ITERATIONS, _USUAL_STEPS, _SET_UP_PASSES = 9, 2, 12
# On one core, a second.
_VOXEL_VIEWS, _DENOISED_VOXELS, _PLAIN_BYTES = 2e9, 6e6, 50e6


def working_bytes(sizes: Sizes, method: str, agents_here: bool = True) -> float:
    """The most that the arrays take at any one time, beside the projections as they were read."""
    count, own, shadow = len(sizes.own), max(sizes.own), max(sizes.shadows)
    if method == "fdk":
        return sizes.levelled + (count + _FDK_VOLUMES) * sizes.result
    apart = method in ("pnp", "average", "pixel-average")
    # The agents' inputs and outputs; the weights; the start, the FDKs' mean, the estimate, masks.
    volumes = 2 * (2 if apart else count + 1) + count + 3.6
    volumes += count if apart else 3 * (method in ("auto", "ray-mpf"))
    if not agents_here:
        # The scans' terms and a checkpoint are held here, and volumes on their way.
        agents = 3 * sum(sizes.shadows) + 2 * sum(sizes.own) + (2 * count + 5) * sizes.common
    elif apart:
        agents = _kept(own, shadow) + agent_needs(sizes).working
    else:
        agents = sum(map(_kept, sizes.own, sizes.shadows)) + agent_needs(sizes).working
    results = (count + 2) * (sizes.result + sizes.common) + sizes.common
    return sizes.levelled + max(volumes * sizes.common + agents, results)


def agent_needs(sizes: Sizes) -> Needs:
    """Those of the largest scan's agent."""
    own, shadow = max(sizes.own), max(sizes.shadows)
    return Needs(_kept(own, shadow), working=4 * own + shadow)


def _kept(own: float, shadow: float) -> float:
    """x, the pull and the support; the residual and the rays' weights."""
    return 2.25 * own + 2 * shadow


def least_bytes(sizes: Sizes) -> float:
    """With less than what one projection reads and writes, the disk would set the pace."""
    return max(max(sizes.own) + max(sizes.shadows), sizes.result)


def least_on_gpu(sizes: Sizes) -> float:
    """The denoiser's thinnest slab with its halos, coming and going, and its matches."""
    plane = 4 * math.cbrt(sizes.common / 4) ** 2
    return 3 * min(3 * TILE * plane, sizes.common)


def checkpoint_bytes(sizes: Sizes, method: str) -> float:
    """The size of one checkpoint."""
    if method == "fdk":
        return 0.0
    return (len(sizes.own) + 2.3) * sizes.common + 2 * sum(sizes.own) + sum(sizes.shadows)


def core_seconds(sizes: Sizes, settings: Settings) -> float:
    """The time on one core, to within a factor of two or three."""
    plain = (sum(sizes.projections) + sizes.result) / _PLAIN_BYTES
    if settings.method == "fdk":
        return plain + sum(sizes.views) * sizes.result / 4 / _VOXEL_VIEWS
    one_way = sum(n * own / 4 for n, own in zip(sizes.views, sizes.own, strict=True)) / _VOXEL_VIEWS
    steps = settings.inner_iterations or _USUAL_STEPS
    iteration = 2 * steps * one_way + sizes.common / 4 / _DENOISED_VOXELS
    return plain + _SET_UP_PASSES * one_way + (settings.iterations or _USUAL_ITERATIONS) * iteration
