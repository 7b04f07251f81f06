"""The main job: scans in, one volume out."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.selection import describe_choice, place_like
from mpf_gpu.backends.streamed import StreamedBackend
from mpf_gpu.core import Array, Grid, InputError, Progress, Scan, note, silent
from mpf_gpu.core.arrays import is_on_gpu
from mpf_gpu.core.messages import collect_messages, record
from mpf_gpu.core.options import Denoiser, Settings
from mpf_gpu.core.resources import Folder, Resources
from mpf_gpu.core.result import Result
from mpf_gpu.methods.consensus_cost import agent_needs
from mpf_gpu.methods.fdk import run_method
from mpf_gpu.methods.layout import lay_out
from mpf_gpu.methods.previews import preview_grid
from mpf_gpu.operators.denoise import require_tampere
from mpf_gpu.operators.field_of_view import seen_in_full
from mpf_gpu.pipeline.planning import plan_scans
from mpf_gpu.pipeline.stages import calibrated_scans, derotate_scan, scan_list
from mpf_gpu.registration import find_poses
from mpf_gpu.runtime.checkpoints import FolderStore
from mpf_gpu.runtime.cluster import Cluster, own_device
from mpf_gpu.runtime.fingerprint import digest, fingerprint
from mpf_gpu.runtime.local import Crew
from mpf_gpu.runtime.loop import Solver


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
        method: "fdk", "pnp", "average", "pixel-average", "mpf", "pixel-mpf", "ray-mpf", or "auto",
            which is "ray-mpf" for a part with metal and "mpf" for one without.
        device: "auto", "cpu", "cuda" or "cuda:N".
        iterations: Run exactly this many outer iterations, unless `tolerance` is given too.
        tolerance: Stop once the history's `residual` and `change` are both under this.
        inner_iterations: Conjugate-gradient steps in each call of a proximal map.
        sigma: σ of the proximal maps. A larger one follows the data more closely.
        denoiser: "bm4d", "bm4d-tampere", or a function `(volume, sigma)` on the device's arrays.
        denoiser_sigma: The denoiser's strength, in 1/mm.
        alpha: α, how sharply the pixel weights choose between poses.
        beta: β, the weight of the denoiser against that of all the scans.
        rho: ρ, the Mann step, between 0 and 1.
        tau_metal: The attenuation in 1/mm above which a voxel may be metal.
        tau_object: The attenuation in 1/mm above which a voxel belongs to the part.
        epsilon: ε of the distortion images.
        remove_rings: Whether to remove detector rings where there are any.
        memory: The most that this process may hold, in bytes or as "8GB". By default, what is free.
        scratch: The folder for what does not fit in `memory`. Nothing is left there.
        checkpoints: A folder to keep checkpoints in. By default none are written.
        resume: Go on from the checkpoints in that folder, if there are any.
        client: A `dask.distributed.Client`, whose workers then run the agents, on `device`.
        progress: Called with a stage's name, the steps done and the steps in all.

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
    given = scan_list(scans)
    _check(given, grid, settings)
    arrays = [scan.projections for scan in given]
    resources, progress = (
        Resources(memory, scratch, checkpoints, resume, client),
        progress or silent,
    )
    backend = select_backend(own_device(device, client), *arrays)
    plan = plan_scans(given, grid, settings, resources, backend.free_bytes())
    backend = StreamedBackend(backend) if plan.streamed else backend
    with plan.followed(), collect_messages() as messages, backend.active():
        for scan in given:
            record(scan.warnings, scan.notes)
        if device == "auto" and client is None and backend.name == "cpu":
            note(f"The work runs on the {describe_choice(device)}")
        store, marks = None, {}
        if resources.checkpoints is not None:
            inputs = fingerprint(given, grid, settings, remove_rings)
            store = FolderStore(resources.checkpoints, inputs, resume)
            marks = {"fingerprint": digest(inputs)}
        needs = agent_needs(plan.sizes)
        crew = Crew(backend) if client is None else Cluster(backend, client, device, needs)
        solver = Solver(crew, store, progress)
        result = _run(backend, given, grid, settings, remove_rings, progress, solver)
        result = _placed(result, next(filter(is_on_gpu, arrays), np.empty(0)))
    return replace(result, settings=result.settings | marks, **vars(messages))


def _check(scans: list[Scan], grid: object, settings: Settings) -> None:
    if not isinstance(grid, Grid | None):
        raise InputError(f"grid must be a Grid or None, not {type(grid).__name__}.")
    if settings.method == "pnp" and len(scans) > 1:
        raise InputError(
            f"The method pnp takes one scan, not {len(scans)}. Give one, or use average or mpf."
        )
    if settings.denoiser == "bm4d-tampere":
        require_tampere()


def _run(
    backend: Backend,
    scans: list[Scan],
    grid: Grid | None,
    settings: Settings,
    rings: bool,
    progress: Progress,
    solver: Solver,
) -> Result:
    began = time.perf_counter()
    scans, had_rings = calibrated_scans(backend, scans, rings, progress)
    geometries = [scan.geometry for scan in scans]
    for k in range(len(scans)):
        scans[k] = derotate_scan(backend, scans[k])
    poses, verdicts = find_poses(backend, scans, progress=progress)
    layout = lay_out(backend, scans, poses, grid)
    estimated = time.perf_counter()
    small = preview_grid(layout.grid)
    outcome, previews = run_method(backend, scans, layout, settings, small, progress, solver)
    seconds = {"estimate": estimated - began, "solve": time.perf_counter() - estimated}
    found = {"device": backend.name, "rings_removed": had_rings}
    return Result(
        volume=outcome.volume,
        grid=layout.grid,
        method=outcome.settings.method,
        poses=poses,
        verdicts=verdicts,
        geometries=geometries,
        pixel_weights=outcome.pixel_weights,
        confidence=outcome.confidence,
        history=outcome.history,
        settings=outcome.settings.plain() | outcome.findings | found,
        seconds=seconds,
        warnings=[],
        previews=previews,
        preview_grid=small,
        preview_unseen=backend.to_host(~seen_in_full(backend, geometries, poses, small)),
    )


def _placed(result: Result, like: Array) -> Result:
    def fetched(array: Array | None) -> Array | None:
        return None if array is None else place_like(array, like)

    return replace(
        result,
        volume=fetched(result.volume),
        pixel_weights=fetched(result.pixel_weights),
        confidence=fetched(result.confidence),
    )
