"""What this machine can run, and whether each of its devices computes right."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from mpf_gpu.backends import select_backend
from mpf_gpu.backends.inventory import Finding, take_inventory
from mpf_gpu.backends.selection import describe_choice
from mpf_gpu.core import Array
from mpf_gpu.core.errors import DataWarning
from mpf_gpu.pipeline.self_tests import SELF_TESTS, SelfTest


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

    @property
    def passed(self) -> bool:
        """Whether every device that can be used passed every self-test."""
        return all(check.passed for check in self.checks)


def examine() -> Examination:
    """Describe the machine, and test each device that it has."""
    findings, devices = take_inventory()
    checks = [check for test in SELF_TESTS for check in run_self_test(test, devices[1:])]
    checks.sort(key=lambda check: devices.index(check.device))
    return Examination(findings, describe_choice("auto"), checks)


def run_self_test(test: SelfTest, gpus: list[str]) -> list[Check]:
    """Check the CPU against the known answer, then each GPU against the CPU."""
    checks: list[Check] = []
    on_cpu = None
    for device in ["cpu", *gpus]:
        tolerance = test.from_known if on_cpu is None else test.from_cpu
        try:
            found, known = _run(test, device)
            wanted = known if on_cpu is None else on_cpu
            error = float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
        except Exception as failure:  # The doctor is called when things are broken.
            text = f"{type(failure).__name__}: {failure}"
            checks.append(Check(device, test.name, math.inf, tolerance, text))
            continue
        checks.append(Check(device, test.name, error, tolerance))
        if device == "cpu" and checks[0].passed:
            on_cpu = found
    return checks


def _run(test: SelfTest, device: str) -> tuple[Array, Array]:
    backend = select_backend(device)
    with backend.active(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        found, known = test.run(backend)
        return backend.to_host(found), known
