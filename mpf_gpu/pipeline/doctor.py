"""What this machine can run, and whether each of its devices computes right."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec

import numpy as np

from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.inventory import Finding, take_inventory
from mpf_gpu.backends.selection import describe_choice
from mpf_gpu.backends.tiers import Tier, cramped_backend
from mpf_gpu.core import Array
from mpf_gpu.core.errors import DataWarning
from mpf_gpu.pipeline.self_tests import SELF_TESTS, SelfTest, fuse_small_part

# About one of the self-tests' volumes.
_ROOM_BYTES = 60_000


@dataclass(frozen=True)
class Check:
    """One self-test on one device.

    Attributes:
        error: Relative, in the norm: from the known answer on the CPU, and from the CPU on a GPU.
        failure: What was raised, if anything was. The error is then infinite.
    """

    device: str
    name: str
    error: float
    tolerance: float
    failure: str | None = None

    @property
    def passed(self) -> bool:
        """NaN does not pass."""
        return self.error <= self.tolerance


@dataclass(frozen=True)
class Examination:
    """`choice` says what device "auto" takes, and why."""

    findings: list[Finding]
    choice: str
    checks: list[Check]
    seconds: float = 0.0

    @property
    def passed(self) -> bool:
        """Whether every device that can be used passed every self-test."""
        return all(check.passed for check in self.checks)


def examine() -> Examination:
    """Describe the machine, and test each device that it has."""
    began = time.perf_counter()
    findings, devices = take_inventory()
    gpus = devices[1:]
    checks = [check for test in SELF_TESTS for check in run_self_test(test, gpus)]
    checks += [check for gpu in gpus for check in check_tiers(gpu)]
    checks.sort(key=lambda check: devices.index(check.device))
    if len(gpus) > 1 and find_spec("distributed"):
        checks.append(_check("cuda:all", "fusion on Dask workers", 0.01, _all_gpus_error))
    return Examination(findings, describe_choice("auto"), checks, time.perf_counter() - began)


def run_self_test(test: SelfTest, gpus: list[str]) -> list[Check]:
    """Check the CPU against the known answer, then each GPU against the CPU."""
    answers = cache(lambda device: _run(test, select_backend(device)))
    checks = [_check("cpu", test.name, test.from_known, lambda: _distance(*answers("cpu")))]

    def error(gpu: str) -> float:
        found, known = answers(gpu)
        return _distance(found, answers("cpu")[0] if checks[0].passed else known)

    tolerance = test.from_cpu if checks[0].passed else test.from_known
    return checks + [_check(gpu, test.name, tolerance, partial(error, gpu)) for gpu in gpus]


def check_tiers(gpu: str) -> list[Check]:
    """Repeat each operator's test in pieces, and return the worst check of each lower tier."""
    whole = cache(lambda test: _run(test, select_backend(gpu))[0])

    def error(test: SelfTest, tier: Tier) -> float:
        backend = cramped_backend(select_backend(gpu), tier, _ROOM_BYTES)
        return _distance(_run(test, backend)[0], whole(test))

    def worst(tier: Tier) -> Check:
        name = f"arrays {tier.value}"
        checks = [
            _check(gpu, f"{name}, at worst: {t.name}", t.from_whole, partial(error, t, tier))
            for t in SELF_TESTS
            if t.from_whole is not None
        ]
        return max(checks, key=lambda check: (not check.passed, check.error / check.tolerance))

    return [worst(Tier.OFFLOADED), worst(Tier.STREAMED)]


def _all_gpus_error() -> float:
    return _distance(fuse_small_part("cuda:all")[0], fuse_small_part("cuda")[0])


def _check(device: str, name: str, tolerance: float, error: Callable[[], float]) -> Check:
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return Check(device, name, error(), tolerance)
    except Exception as failure:  # The doctor is called when things are broken.
        return Check(device, name, math.inf, tolerance, f"{type(failure).__name__}: {failure}")


def _run(test: SelfTest, backend: Backend) -> tuple[Array, Array]:
    with backend.active():
        found, known = test.run(backend)
        return backend.to_host(found), known


def _distance(found: Array, wanted: Array) -> float:
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
