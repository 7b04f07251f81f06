"""The compiled kernels. Arrays are C-contiguous, and results are written into those given."""

from collections.abc import Sequence

from mpf_gpu.geometry import Array

def isa() -> str: ...
def supported_isas() -> list[str]: ...
def set_isa(name: str, /) -> None: ...
def thread_count() -> int: ...
def set_thread_count(count: int, /) -> None: ...
def project_forward(
    angles_rad: Array, lengths: Sequence[float], support: Array | None, volume: Array, out: Array, /
) -> None: ...
def project_back(
    angles_rad: Array, lengths: Sequence[float], support: Array | None, rays: Array, out: Array, /
) -> None: ...
def bm4d_stage(
    noisy: Array,
    pilot: Array | None,
    out: Array,
    sigma: float,
    search: int,
    known: Array | None,
    found: Array | None,
    /,
) -> None: ...
