"""The compiled kernels. Arrays are C-contiguous, and results are written into those given."""

from collections.abc import Sequence

from mpf_gpu.core import Array

def isa() -> str: ...
def supported_isas() -> list[str]: ...
def set_isa(name: str, /) -> None: ...
def thread_count() -> int: ...
def set_thread_count(count: int, /) -> None: ...
def project_forward(
    upright: bool,
    views: Array,
    voxel_mm: float,
    support: Array | None,
    volume: Array,
    out: Array,
    /,
) -> None: ...
def project_back(
    upright: bool, views: Array, voxel_mm: float, support: Array | None, rays: Array, out: Array, /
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
def filter_rows(values: Array, response: Array, size: int, out: Array, /) -> None: ...
def filter_slices(values: Array, response: Array, size_x: int, out: Array, /) -> None: ...
def spline_coefficients(volume: Array, out: Array, /) -> None: ...
def interpolate(
    values: Array, shape: Sequence[int], cubic: bool, index_map: Sequence[float], out: Array, /
) -> None: ...
def mann_update(
    inputs: Array, outputs: Array, weights: Array | None, beta: float, rho: float, out: Array, /
) -> tuple[float, float]: ...
def cg_direction(
    direction: Array, preconditioned: Array, gradient: Array, previous: float, /
) -> float: ...
def cg_step(
    x: Array,
    direction: Array,
    target: Array,
    precision: float,
    residual: Array,
    projected: Array,
    weights: Array,
    /,
) -> None: ...
def remove_row_gains(values: Array, root_weights: Array, open_rows: Array, /) -> None: ...
def ray_residuals(
    low: Array,
    high: Array,
    target: Array,
    root_weights: Array,
    spectrum: Array,
    taps: Array,
    floor: float,
    outlier: float,
    residual: Array,
    gain: Array,
    /,
) -> None: ...
def ray_gradients(
    filtered: Array, gain: Array, taps: Array, low: Array, high: Array, /
) -> None: ...
def shrink_variation(
    noisy: Array,
    steps: Array,
    flux: Array,
    strength: float,
    knee: float,
    sweeps: int,
    out: Array,
    /,
) -> None: ...
def new_arena(budget: int, mark: int, folder: bytes, /) -> object: ...
def set_allocator(handler: object, /) -> object: ...
def close_arena(arena: object, /) -> None: ...
def spilled_bytes(arena: object, /) -> int: ...
def disk_error(arena: object, /) -> int: ...
