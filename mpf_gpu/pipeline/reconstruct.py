"""The main job: scans in, one volume out."""

from collections.abc import Iterable
from typing import Any

from mpf_gpu.core import Grid, InputError, Progress, Scan, silent
from mpf_gpu.core.options import Corrections, Denoiser, Options, Settings
from mpf_gpu.core.resources import Folder, Resources
from mpf_gpu.core.result import Result
from mpf_gpu.io import Job
from mpf_gpu.pipeline.run import run
from mpf_gpu.pipeline.stages import scan_list


def reconstruct(
    scans: Scan | Iterable[Scan],
    grid: Grid | None = None,
    *,
    method: str = "auto",
    device: str = "auto",
    iterations: int | None = None,
    tolerance: float | None = None,
    inner_iterations: int | None = None,
    sigma: float | None = None,
    denoiser: Denoiser = "bm4d",
    denoiser_sigma: float | None = None,
    alpha: float | None = None,
    beta: float | None = None,
    rho: float | None = None,
    tau_metal: float | None = None,
    tau_object: float | None = None,
    epsilon: float | None = None,
    remove_rings: bool = True,
    memory: int | float | str | None = None,
    scratch: Folder | None = None,
    checkpoints: Folder | None = None,
    resume: bool = False,
    client: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Fuse scans of one part into one volume. Whatever is left at `None` comes from the data.

    Args:
        scans: One scan for each pose. A pose, axis or roll that is `None` is found.
        grid: The result's, in the common frame. By default the finest, cropped to the part.
        method: "fdk", "pnp", "average", "pixel-average", "mpf", "pixel-mpf", "ray-mpf",
            "poly-mpf" or "auto". That is "poly-mpf", unless a setting is given that only the
            consensus methods have: then it is "ray-mpf", or "mpf" for a part with no metal.
        device: "auto", "cpu", "cuda", "cuda:N", or "cuda:all" for one worker on each GPU.
        iterations: Run exactly this many outer iterations, unless `tolerance` is given too.
        tolerance: Stop once the history's `residual` and `change` are both under this. For
            "poly-mpf" only `change` counts.
        inner_iterations: Conjugate-gradient steps in each call of a proximal map, or the gradient
            steps in each of the last iterations of "poly-mpf".
        sigma: σ of the proximal maps. A larger one follows the data more closely.
        denoiser: "bm4d", "bm4d-tampere", or a function `(volume, sigma)` on the device's arrays.
            "poly-mpf" uses total variation, and either of the last two to end each iteration.
        denoiser_sigma: The denoiser's strength, in 1/mm.
        alpha: α, how sharply the pixel weights choose between poses.
        beta: β, the weight of the denoiser against that of all the scans.
        rho: ρ, the Mann step, between 0 and 1.
        tau_metal: The attenuation in 1/mm above which a voxel may be metal.
        tau_object: The attenuation in 1/mm above which a voxel belongs to the part.
        epsilon: ε of the distortion images.
        remove_rings: Whether to remove detector rings where there are any.
        memory: The most that this process may hold, in bytes or as "8GB". What does not fit
            is spilled to disk, but the result comes back in ordinary arrays. By default nothing is
            spilled.
        scratch: The folder for what does not fit in `memory`. Nothing is left there.
        checkpoints: A folder to keep checkpoints in. By default none are written.
        resume: Go on from the checkpoints in that folder, if there are any.
        client: A `dask.distributed.Client`, whose workers then share the solve, on `device`.
        progress: Called with a stage's name, the steps done and the steps in all.

    Returns:
        The volume in 1/mm, `[z, y, x]`, with its grid, poses, confidence and messages.

    Warns:
        DataWarning: Something needs the user's attention, such as a truncated part or a setting
            that the method ignores. `Result.warnings` lists them all.

    Raises:
        InputError: A scan or a setting cannot be used, the scans are not of one part, the run
            cannot fit, or a checkpoint is damaged or of another run.
        DeviceError: The device is not there, or the memory or the disk ran out on the way.
    """
    settings = Settings(
        method=method,
        iterations=iterations,
        tolerance=tolerance,
        inner_iterations=inner_iterations,
        sigma=sigma,
        denoiser=denoiser,
        denoiser_sigma=denoiser_sigma,
        alpha=alpha,
        beta=beta,
        rho=rho,
        tau_metal=tau_metal,
        tau_object=tau_object,
        epsilon=epsilon,
    )
    if not isinstance(grid, Grid | None):
        raise InputError(f"grid must be a Grid or None, not {type(grid).__name__}.")
    resources = Resources(memory, scratch, checkpoints, resume, client)
    options = Options(settings, Corrections(remove_rings), resources, device)
    return run(Job(scan_list(scans), grid), options, progress or silent)
