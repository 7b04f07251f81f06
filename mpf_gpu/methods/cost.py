"""The sizes of a run's arrays, and what a method needs to work on them."""

from dataclasses import dataclass

# What one core gets through in a second.
VOXEL_VIEWS_A_SECOND, DENOISED_VOXELS_A_SECOND = 2e9, 6e6


@dataclass(frozen=True)
class Sizes:
    """The sizes of a run's arrays in bytes. Each tuple has an entry for each scan.

    Attributes:
        views: The number of views.
        derotated: The copies of the projections that undo the detectors' roll.
        cropped: The projections, cropped to the part's projected extent.
        scan_grids: A volume on the scan's grid.
        common: A volume on the common grid.
        result: A volume on the output grid.
    """

    views: tuple[int, ...]
    projections: tuple[float, ...]
    derotated: float
    cropped: tuple[float, ...]
    scan_grids: tuple[float, ...]
    common: float
    result: float


@dataclass(frozen=True)
class Cost:
    """What a method needs, beside the scans themselves. `benchmarks.memory` checks it.

    Attributes:
        working_bytes: Its arrays at their peak, if all the work is done in one process.
        client_bytes: The same, if Dask workers hold the objects that it creates.
        worker_bytes: The peak of the largest of those objects.
        step_bytes: What one `Backend.step` adds to the arrays that last.
        checkpoint_bytes: One checkpoint.
        core_seconds: The time on one core, to within a factor of two or three.
    """

    working_bytes: float
    client_bytes: float
    worker_bytes: float
    checkpoint_bytes: float
    core_seconds: float
    step_bytes: float = 0.0
