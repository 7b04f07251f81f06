"""Dask clients: of a scheduler that the user names, or of one worker for each GPU here."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.cuda.probe import gpu_identities
from mpf_gpu.core import DeviceError, InputError
from mpf_gpu.core.options import Options

_CONNECT_S, _START_S, _STOP_S = 15, 300, 5
_LOOPBACK = "127.0.0.1"


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Connect a client to the scheduler at `address`, for the length of `with`."""
    distributed = _import_dask("--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that "
            "`dask scheduler` printed, such as tcp://node1:8786."
        ) from None
    with client:
        yield client


def own_device(device: str, client: Any) -> str:
    """Return the device of this process, which needs no GPU if the workers have theirs."""
    return "auto" if client is not None and str(device).startswith("cuda") else device


@contextmanager
def with_all_gpus(options: Options) -> Iterator[Options]:
    """For the device "cuda:all", yield options with a client of one worker for each GPU.

    Half of a given `memory` goes to the workers. Other options, and those for a machine with
    one GPU, are yielded as they are.
    """
    resources = options.resources
    wanted = options.device == "cuda:all" and resources.client is None
    if not wanted or (count := len(gpu_identities())) < 2:
        yield options
        return
    half = resources.memory and resources.memory // 2
    with local_workers(count, (half or 0) // count) as client:
        yield replace(options, resources=replace(resources, client=client, memory=half))


@contextmanager
def local_workers(count: int, memory_each: int = 0) -> Iterator[Any]:
    """Yield a client of `count` new worker processes on loopback. A memory of 0 is no limit."""
    distributed = _import_dask('The device "cuda:all"')
    with ExitStack() as stack:
        web = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
        cluster = distributed.LocalCluster(
            n_workers=0, host=_LOOPBACK, dashboard_address=None, scheduler_kwargs=web
        )
        stack.enter_context(cluster)
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        processes = []
        for _ in range(count):
            processes.append(_start_worker(cluster.scheduler_address, count, memory_each))
            stack.callback(_stop_worker, processes[-1])
        began = time.monotonic()
        while len(client.nthreads()) < count:
            if any(p.poll() is not None for p in processes) or time.monotonic() - began > _START_S:
                raise DeviceError(
                    "A Dask worker did not start. See what it printed above, or use one GPU, with "
                    'the device "cuda".'
                )
            time.sleep(0.1)
        yield client


def _start_worker(scheduler: str, count: int, memory: int) -> "subprocess.Popen[bytes]":
    # Unlike a process of `multiprocessing`, this does not run the user's script a second time.
    command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", scheduler]
    command += ["--host", _LOOPBACK, "--nthreads", "1", "--memory-limit", str(memory)]
    command += ["--no-nanny", "--no-dashboard", "--dashboard-address", f"{_LOOPBACK}:0"]
    command += ["--death-timeout", str(_START_S)]
    settings = {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "DASK_LOGGING__DISTRIBUTED": "error",
        "MPF_GPU_THREADS": str(max(CpuBackend().threads // count, 1)),
    }
    # In a session of its own, a worker outlasts Ctrl-C, so that the run can reach a checkpoint.
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, env=os.environ | settings, start_new_session=True
    )


def _stop_worker(process: "subprocess.Popen[bytes]") -> None:
    process.terminate()
    try:
        process.wait(_STOP_S)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _import_dask(feature: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(f'{feature} needs Dask. Run pip install "mpf-gpu[dask]".') from None
    return distributed
