"""One run, from its scans to its result. `reconstruct` and the commands all come here."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from mpf_gpu.backends import select_backend
from mpf_gpu.backends.selection import describe_choice
from mpf_gpu.core import Grid, Progress, Scan, note, silent
from mpf_gpu.core.geometry import scale_geometry
from mpf_gpu.core.messages import collect_messages, record
from mpf_gpu.core.options import Options
from mpf_gpu.core.result import Result
from mpf_gpu.correction.units import check_voxel
from mpf_gpu.io import Job, JobInfo, read_job
from mpf_gpu.methods.execution import RunLoop
from mpf_gpu.methods.layout import lay_out
from mpf_gpu.methods.previews import preview_grid
from mpf_gpu.methods.protocol import Method, Problem
from mpf_gpu.methods.table import check_method
from mpf_gpu.operators.field_of_view import seen_in_full
from mpf_gpu.pipeline.defects import survey_result
from mpf_gpu.pipeline.inspect import inspect_solution
from mpf_gpu.pipeline.output import Output, hand_back
from mpf_gpu.pipeline.planning import plan_job, plan_scans
from mpf_gpu.pipeline.single_slice import is_single_slice, lay_out_slice, measured_rows, repeat_rows
from mpf_gpu.pipeline.stages import calibrate_scans, correct_scans
from mpf_gpu.registration import find_poses
from mpf_gpu.runtime.checkpoints import FolderStore
from mpf_gpu.runtime.clients import own_device, with_all_gpus
from mpf_gpu.runtime.devices import Devices, run_on_devices
from mpf_gpu.runtime.fingerprint import digest, fingerprint
from mpf_gpu.runtime.loop import CheckpointedLoop
from mpf_gpu.runtime.plan import Plan


def run(
    source: Job | JobInfo,
    options: Options,
    progress: Progress = silent,
    output: Output | None = None,
    on_plan: Callable[[Plan, str], None] | None = None,
) -> Result:
    """Take scans through every stage, for the command and for `reconstruct` alike.

    Args:
        source: Scans in memory, or the description of scans on disk.
        output: The folder to write. With none, the result's arrays are handed to the caller.
        on_plan: Called with the plan and the device's name, before any long work.
    """
    arrays = [scan.projections for scan in source.scans] if isinstance(source, Job) else []
    with collect_messages() as messages, with_all_gpus(options) as options:
        client, device = options.resources.client, options.device
        backend = select_backend(own_device(device, client), *arrays)
        plan = _plan(source, options, backend.free_bytes())
        if on_plan:
            on_plan(plan, backend.name)

        @cache
        def read() -> tuple[Job, FolderStore | None, dict[str, str]]:
            job = _read(source, progress)
            if device == "auto" and client is None and backend.name == "cpu":
                note(f"The work runs on the {describe_choice(device)}")
            return job, *_open_checkpoints(job, options, plan.method, output)

        def attempt(devices: Devices) -> Result:
            job, store, marks = read()
            loop = CheckpointedLoop(devices.executor, store, progress)
            result, scans = _fuse(
                devices, job.scans, job.grid, options, plan.method, progress, loop
            )
            result = replace(result, settings=result.settings | marks, **vars(messages))
            if output is None:
                return hand_back(result, arrays)
            survey = survey_result(devices.backend, result, scans, progress)
            del scans
            output.write(result, job.scans, survey, progress)
            return result

        with plan.followed():
            return run_on_devices(plan, backend, device, attempt)


def _plan(source: Job | JobInfo, options: Options, gpu_free: int | None) -> Plan:
    if source.grid is not None:
        check_voxel(source.grid, [scan.geometry for scan in source.scans])
    if isinstance(source, Job):
        plan = plan_scans(source.scans, source.grid, options, gpu_free)
    else:
        plan = plan_job(source, options, gpu_free)
    check_method(plan.method, plan.geometries, options.settings)
    return plan


def _read(source: Job | JobInfo, progress: Progress) -> Job:
    job = source if isinstance(source, Job) else read_job(source, progress, planned=True)
    for scan in job.scans:
        record(scan.warnings, scan.notes)
    return job


def _open_checkpoints(
    job: Job, options: Options, method: Method, output: Output | None
) -> tuple[FolderStore | None, dict[str, str]]:
    """Return the store of checkpoints, if there is one, and the fingerprint for the record."""
    folder, resume = options.resources.checkpoints, options.resources.resume
    inputs = fingerprint(job.scans, job.grid, options) if folder else {}
    if output:
        output.check_for(digest(inputs), job.grid)
    if folder is None:
        return None, {}
    return FolderStore(folder, inputs, method.name, resume), {"fingerprint": digest(inputs)}


def _fuse(
    devices: Devices,
    scans: Sequence[Scan],
    grid: Grid | None,
    options: Options,
    method: Method,
    progress: Progress,
    loop: RunLoop,
) -> tuple[Result, Sequence[Scan]]:
    """Return the result, and the scans as the method was given them."""
    backend, executor = devices.backend, devices.executor
    began = time.perf_counter()
    thin = is_single_slice(scans, grid)
    scans = correct_scans(backend, scans)
    scans = [repeat_rows(backend, scans[0])] if thin else scans
    calibrated = calibrate_scans(backend, scans, options.corrections, progress)
    scans, geometries = calibrated.scans, calibrated.geometries
    poses, verdicts = find_poses(backend, scans, progress=progress)
    scales = [verdict.scale for verdict in verdicts]
    geometries = list(map(scale_geometry, geometries, scales))
    scans = [
        replace(s, geometry=scale_geometry(s.geometry, f))
        for s, f in zip(scans, scales, strict=True)
    ]
    if thin:
        layout, geometries = lay_out_slice(backend, scans[0], grid), [measured_rows(geometries[0])]
    else:
        layout = lay_out(backend, scans, poses, grid)
    devices.fit_to(layout)
    estimated = time.perf_counter()
    problem = Problem(backend, scans, poses, layout, options, progress, loop, executor)
    solution = inspect_solution(problem, method.solve(problem))
    assert solution.pixel_weights is not None
    found = {"device": backend.name, "rings_removed": calibrated.rings_removed}
    small = preview_grid(layout.grid)
    result = Result(
        volume=solution.volume,
        grid=layout.grid,
        method=solution.settings["method"],
        poses=poses,
        verdicts=verdicts,
        geometries=geometries,
        pixel_weights=solution.pixel_weights,
        confidence=solution.confidence,
        history=solution.history,
        settings=solution.settings | found,
        details=list(solution.details or ({} for _ in scans)),
        residuals=list(solution.residuals or (None for _ in scans)),
        seconds={"estimate": estimated - began, "solve": time.perf_counter() - estimated},
        warnings=[],
        previews=list(solution.previews or ()),
        preview_grid=small,
        preview_unseen=backend.to_host(~seen_in_full(backend, geometries, poses, small)),
    )
    return result, scans
