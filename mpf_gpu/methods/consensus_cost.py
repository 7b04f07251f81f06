"""The cost of the consensus methods, counted from the arrays that each stage holds."""

from mpf_gpu.core.options import Settings
from mpf_gpu.methods.cost import DENOISED_VOXELS_A_SECOND, VOXEL_VIEWS_A_SECOND, Cost, Sizes

_USUAL_ITERATIONS, _USUAL_STEPS, _SET_UP_PASSES = 9, 2, 12


def consensus_cost(sizes: Sizes, settings: Settings, at_once: int, extra_volumes: int = 0) -> Cost:
    """Return the cost of a method that solves for `at_once` scans at a time.

    It holds `extra_volumes` on the common grid beyond those that every such method does.
    """
    count, grids, rays = len(sizes.views), sum(sizes.scan_grids), sum(sizes.cropped)
    # The agents' inputs and outputs; the weights; the start, the FDKs' mean, the estimate, masks.
    volumes = (2 * (at_once + 1) + count + 3.6 + extra_volumes) * sizes.common
    results = (count + 2) * (sizes.result + sizes.common) + sizes.common
    # An agent keeps x, its gradient and its support, and the residual and weights of its rays.
    kept = sorted(2.25 * g + 2 * r for g, r in zip(sizes.scan_grids, sizes.cropped, strict=True))
    call = 4 * max(sizes.scan_grids) + max(sizes.cropped)
    # Beside workers, this process holds the data terms, a checkpoint, and volumes on their way.
    client = 3 * rays + 2 * grids + (2 * count + 5) * sizes.common
    voxel_views = sum(n * grid / 4 for n, grid in zip(sizes.views, sizes.scan_grids, strict=True))
    iterations = settings.iterations or _USUAL_ITERATIONS
    passes = _SET_UP_PASSES + 2 * (settings.inner_iterations or _USUAL_STEPS) * iterations
    denoising = iterations * sizes.common / 4 / DENOISED_VOXELS_A_SECOND
    return Cost(
        working_bytes=max(volumes + sum(kept[-at_once:]) + call, results),
        client_bytes=max(volumes + client, results),
        worker_bytes=kept[-1] + call,
        step_bytes=call,
        checkpoint_bytes=(count + 2.3) * sizes.common + 2 * grids + rays,
        core_seconds=passes * voxel_views / VOXEL_VIEWS_A_SECOND + denoising,
    )
