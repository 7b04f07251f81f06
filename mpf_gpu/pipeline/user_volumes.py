"""Pixel weights for volumes that were reconstructed elsewhere."""

from collections.abc import Sequence

from mpf_gpu.backends import Backend, select_backend
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, ConeBeam, Geometry, Grid, InputError, Pose
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.geometry import check_source_is_outside, checked_geometry
from mpf_gpu.core.options import Settings
from mpf_gpu.fusion.pixel_weights import (
    default_weight_settings,
    metal_weights,
    pose_weights,
    weighted_sum,
)
from mpf_gpu.fusion.scan_grid import ScanGrid, scan_grids_around
from mpf_gpu.operators.arrays import to_device
from mpf_gpu.operators.derotation import derotated_geometry
from mpf_gpu.segmentation.levels import matrix_attenuation


def pixel_weights(
    volume: Array,
    geometries: Sequence[Geometry],
    poses: Sequence[Pose],
    grid: Grid,
    *,
    alpha: float | None = None,
    tau_metal: float | None = None,
    tau_object: float | None = None,
    epsilon: float | None = None,
    device: str = "auto",
) -> Array:
    """Weigh each scan in each voxel, by how little the metal distorts it there.

    Args:
        volume: A first reconstruction in 1/mm, `[z, y, x]` on `grid`.
        geometries, poses: One of each for each scan.
        grid: In the common frame.
        alpha, tau_metal, tau_object, epsilon: As for `reconstruct`. By default from the data.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Returns:
        `[scan, z, y, x]`, summing to 1 over the scans.

    Raises:
        InputError: An argument has the wrong type or shape, or is not finite.
        DeviceError: The device is not there, or its memory ran out.
    """
    settings = Settings(alpha=alpha, tau_metal=tau_metal, tau_object=tau_object, epsilon=epsilon)
    geometries, poses = _checked(geometries, poses, grid)
    backend = select_backend(device, volume)
    with backend.active():
        first = to_device(backend, "volume", volume, grid.shape)
        return place_like(_weights(backend, first, geometries, poses, grid, settings), volume)


def fuse_volumes(
    volumes: Sequence[Array],
    geometries: Sequence[Geometry],
    poses: Sequence[Pose],
    grid: Grid,
    *,
    alpha: float | None = None,
    tau_metal: float | None = None,
    tau_object: float | None = None,
    epsilon: float | None = None,
    device: str = "auto",
) -> Array:
    """Average finished volumes, with pixel weights.

    Args:
        volumes: In 1/mm, each `[z, y, x]` on `grid` in its own scan's coordinates.
        geometries, poses: One of each for each volume.
        grid: That of the volumes, and of the result.
        alpha, tau_metal, tau_object, epsilon: As for `reconstruct`. By default from the data.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Returns:
        Attenuation in 1/mm, `[z, y, x]` on `grid` in the common frame.

    Raises:
        InputError: An argument has the wrong type or shape, or is not finite.
        DeviceError: The device is not there, or its memory ran out.
    """
    settings = Settings(alpha=alpha, tau_metal=tau_metal, tau_object=tau_object, epsilon=epsilon)
    geometries, poses = _checked(geometries, poses, grid)
    if len(volumes) != len(poses):
        raise InputError(f"There are {len(volumes)} volumes for {len(poses)} poses.")
    backend = select_backend(device, *volumes)
    with backend.active():
        scan_grids = [ScanGrid(pose, grid, grid) for pose in poses]
        moved = [
            scan_grid.to_common(
                backend, to_device(backend, f"volume {k + 1}", volumes[k], grid.shape)
            )
            for k, scan_grid in enumerate(scan_grids)
        ]
        # A volume says nothing of the corners that the turn takes off its grid.
        ones = backend.xp.ones_like(moved[0])
        held = backend.xp.stack(
            [scan_grid.to_common(backend, ones, 1) > 0.99 for scan_grid in scan_grids]
        )
        first = weighted_sum(moved, pose_weights(backend, geometries, scan_grids, held))
        weights = _weights(backend, first, geometries, poses, grid, settings, held)
        return place_like(weighted_sum(moved, weights), volumes[0])


def _weights(
    backend: Backend,
    volume: Array,
    geometries: list[Geometry],
    poses: list[Pose],
    grid: Grid,
    settings: Settings,
    held: Array | int = 1,
) -> Array:
    matrix_mu = matrix_attenuation(backend, volume, grid.voxel_mm)
    if matrix_mu <= 0:
        raise InputError("The volume shows no material: none of its values is above zero.")
    used = settings.override(default_weight_settings(backend, volume, matrix_mu))
    scan_grids = scan_grids_around(poses, grid)
    weights = metal_weights(backend, volume, geometries, scan_grids, used)
    return pose_weights(backend, geometries, scan_grids, weights * held)


def _checked(
    geometries: Sequence[Geometry], poses: Sequence[Pose], grid: Grid
) -> tuple[list[Geometry], list[Pose]]:
    of_type("grid", grid, Grid)
    if not (isinstance(geometries, Sequence) and isinstance(poses, Sequence)):
        raise InputError("geometries and poses must be lists, with one entry for each scan.")
    if len(geometries) != len(poses) or not poses:
        raise InputError(
            f"There are {len(geometries)} geometries and {len(poses)} poses. Give one of each for "
            "each scan."
        )
    for geometry in geometries:
        check_source_is_outside(checked_geometry(geometry), grid)
    # As in a job, the first scan's pose is the identity unless it is given.
    given = [poses[0] or Pose(), *poses[1:]]
    return (
        [derotated_geometry(g) if isinstance(g, ConeBeam) else g for g in geometries],
        [of_type(f"pose {k + 1}", pose, Pose) for k, pose in enumerate(given)],
    )
