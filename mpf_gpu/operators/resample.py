"""Move a volume rigidly, by spline interpolation."""

from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, Grid, InputError, Pose
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.pose import index_map
from mpf_gpu.operators.arrays import to_device


def resample(
    volume: Array,
    pose: Pose,
    grid: Grid,
    order: int = 3,
    out_grid: Grid | None = None,
    *,
    device: str = "auto",
) -> Array:
    """Move a volume rigidly, by spline interpolation. Outside its grid, the volume is zero.

    Args:
        volume: `[z, y, x]` on `grid`.
        pose: Takes a point of the volume to its new place.
        grid: The grid of `volume`.
        order: 1 (linear) or 3 (cubic B-spline).
        out_grid: The grid of the result. By default `grid`.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Returns:
        A new float32 volume, on the device of `volume`.

    Raises:
        InputError: An argument has the wrong type or shape, or is not finite.
        DeviceError: The device is not there, or its memory ran out.
    """
    of_type("pose", pose, Pose)
    of_type("grid", grid, Grid)
    out_grid = grid if out_grid is None else of_type("out_grid", out_grid, Grid)
    if order not in (1, 3):
        raise InputError(f"order must be 1 (linear) or 3 (cubic), not {order!r}.")
    backend = select_backend(device, volume)
    with backend.active():
        values = to_device(backend, "volume", volume, grid.shape)
        return place_like(
            transform_volume(backend, values, pose, grid, out_grid, int(order)), volume
        )


def transform_volume(
    backend: Backend, volume: Array, pose: Pose, grid: Grid, out_grid: Grid, order: int
) -> Array:
    """Do as `resample` does, for a volume on the device. The result is a new array."""
    if grid == out_grid and pose == Pose():
        return backend.asarray(volume).copy()
    return backend.resample(volume, index_map(pose, grid, out_grid), out_grid.shape, order)
