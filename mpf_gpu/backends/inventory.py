"""What this machine has, and what to install for the rest."""

import platform
from dataclasses import dataclass
from importlib import metadata

import psutil

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.backends.cuda import probe
from mpf_gpu.core import DeviceError

# What each is called, and the distributions that may hold it.
_CUDA_PACKAGES = {
    "CuPy": ("cupy-cuda12x", "cupy-cuda13x", "cupy"),
    "ASTRA": ("astra-toolbox",),
    "NVRTC": ("nvidia-cuda-nvrtc-cu12", "nvidia-cuda-nvrtc"),
    "cuFFT": ("nvidia-cufft-cu12", "nvidia-cufft"),
}


@dataclass(frozen=True)
class Finding:
    """One thing that was looked for. `advice` is `None` where there is nothing to do."""

    name: str
    found: str
    advice: str | None = None


def take_inventory() -> tuple[list[Finding], list[str]]:
    """The findings, and the devices that can be used."""
    cpu, memory = CpuBackend(), psutil.virtual_memory().total / 1e9
    threads = f"{cpu.threads} thread{'s' * (cpu.threads > 1)}"
    packages = ", ".join(f"{name} {_version(*held)}" for name, held in _CUDA_PACKAGES.items())
    gpus, usable = _gpus()
    findings = [
        Finding("Python", f"{platform.python_version()} on {platform.system()}"),
        Finding("Libraries", f"NumPy {_version('numpy')}, SciPy {_version('scipy')}"),
        Finding("CPU", f"{platform.machine()}, {cpu.isa} kernels, {threads}, {memory:.0f} GB"),
        *gpus,
        Finding("Extra cuda", packages),
        Finding("Extra dask", f"distributed {_version('distributed')}"),
        Finding("Extra bm4d", f"bm4d {_version('bm4d')}"),
    ]
    return findings, ["cpu", *usable]


def _gpus() -> tuple[list[Finding], list[str]]:
    try:
        count = probe.gpu_count()
    except DeviceError as error:
        advice = _sentence(error)
        if not probe.has_driver() and probe.missing_packages():
            advice += f" Then run: {probe.INSTALL}"
        return [Finding("GPU", "none that can be used", advice)], []
    findings, usable = [Finding("Driver", f"for CUDA {probe.driver_version()}")], []
    for index in range(count):
        name = f"cuda:{index}"
        try:
            findings.append(Finding(name, probe.gpu_name(probe.usable_gpu(index))))
            usable.append(name)
        except DeviceError as error:
            findings.append(Finding(name, "cannot be used", _sentence(error)))
    return findings, usable


def _sentence(error: DeviceError) -> str:
    text = str(error)
    return text if text.startswith("cuda") else text[0].upper() + text[1:]


def _version(*distributions: str) -> str:
    for name in distributions:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return "not installed"
