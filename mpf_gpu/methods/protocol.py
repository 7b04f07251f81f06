"""What a reconstruction method is given, and what it returns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Geometry, Grid, Pose, Progress, Scan
from mpf_gpu.core.options import Options, Settings
from mpf_gpu.core.result import History
from mpf_gpu.methods.cost import Cost, Sizes
from mpf_gpu.methods.execution import Executor, RunLoop
from mpf_gpu.methods.layout import Layout


@dataclass(frozen=True, eq=False)
class Problem:
    """The input of a method. A method changes nothing in it.

    Attributes:
        scans: Corrected, calibrated and derotated, on the backend's device.
        poses: From the common frame to each scan's.
        layout: The output grid, and the boxes around the part on which to work.
        run_loop: Runs a solver, with progress, checkpoints and resuming.
        executor: Holds a solver's stateful objects, in this process or on Dask workers.
    """

    backend: Backend
    scans: Sequence[Scan]
    poses: Sequence[Pose]
    layout: Layout
    options: Options
    progress: Progress
    run_loop: RunLoop
    executor: Executor

    @property
    def grid(self) -> Grid:
        """The output grid."""
        return self.layout.grid

    @property
    def geometries(self) -> list[Geometry]:
        """The geometry of each scan."""
        return [scan.geometry for scan in self.scans]


@dataclass(frozen=True, eq=False)
class Solution:
    """The output of a method. Its arrays are on the backend's device, but for `previews`.

    Attributes:
        volume: Attenuation in 1/mm, `[z, y, x]` on `grid`.
        grid: Any box of the output grid's voxels. The pipeline crops it, or pads it with air.
        settings: Plain values for the record, given or chosen. "method" names the one that ran.
        history: A row for each step. The report draws "residual" and "change" by "iteration".
        confidence: From 0 to 1, on `grid`. The pipeline lowers it where rays are missing.
        pixel_weights: `[scan, z, y, x]` on `grid`. By default, equal among the scans with data.
        previews: Each scan's FDK on `previews.preview_grid`. By default the pipeline makes them.
        details: For each scan, plain values by name, for the record and the report.
        residuals: For each scan, in NumPy, as `Result.residuals` has them.
    """

    volume: Array
    grid: Grid
    settings: dict[str, Any]
    history: History
    confidence: Array | None = None
    pixel_weights: Array | None = None
    previews: Sequence[Array] | None = None
    details: Sequence[dict[str, Any]] | None = None
    residuals: Sequence[Array | None] | None = None


class Method(Protocol):
    """A way to make one volume from posed scans."""

    @property
    def name(self) -> str:
        """The value of `method` that selects it."""

    @property
    def uses(self) -> Collection[str]:
        """The fields of `Settings` that it heeds. The caller is warned of any other."""

    def check(self, geometries: Sequence[Geometry], settings: Settings) -> None:
        """Raise an `InputError` for what it cannot do. The images may not have been read yet."""

    def cost(self, sizes: Sizes, settings: Settings) -> Cost:
        """Estimate the memory, disk and time that `solve` needs."""

    def solve(self, problem: Problem) -> Solution:
        """Reconstruct the volume."""
