"""What a run needs, from the sizes of its arrays: bytes at its fullest stage, and a rough time.

The counts are those of the arrays that each stage holds. benchmarks/memory.py checks them.
"""

from mpf_gpu.pipeline.settings import Settings
from mpf_gpu.pipeline.sizes import Sizes
from mpf_gpu.pipeline.worker import Needs

# Beyond a process that has just started: the libraries that come later, and the coarse grids.
FIXED_BYTES = 100e6
_USUAL_ITERATIONS, _USUAL_STEPS = 8, 2
# On one core, a second.
_VOXEL_VIEWS, _DENOISED_VOXELS, _PLAIN_BYTES = 2e9, 6e6, 50e6


def working_bytes(sizes: Sizes, method: str, agents_here: bool = True) -> float:
    """The most that the arrays take at any one time, beside the projections as they were read."""
    count, shadow = len(sizes.own), max(sizes.shadows)
    finish = (count + 2) * (sizes.result + sizes.common)
    if method == "fdk":
        return (count + 4) * sizes.result
    agent = agent_needs(sizes)
    solved = 1 if method in ("pnp", "average", "pixel-average") else count
    loop = (2 * (solved + 1) + count + 4) * sizes.common
    agents = solved * agent.kept + agent.working if agents_here else 2 * sum(sizes.shadows) + shadow
    return max(loop + agents, finish)


def agent_needs(sizes: Sizes) -> Needs:
    """Those of the largest scan's agent."""
    own, shadow = max(sizes.own), max(sizes.shadows)
    return Needs(kept=2.25 * own + 2 * shadow, working=5 * own + sizes.common + shadow)


def least_bytes(sizes: Sizes) -> float:
    """With less than what one projection reads and writes, the disk would set the pace."""
    return max(max(sizes.own) + max(sizes.shadows), sizes.result)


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
    return plain + 8 * one_way + (settings.iterations or _USUAL_ITERATIONS) * iteration
