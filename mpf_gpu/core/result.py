"""What `reconstruct` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mpf_gpu.core.arrays import Array
from mpf_gpu.core.geometry import Geometry
from mpf_gpu.core.grid import Grid
from mpf_gpu.core.pose import Pose

History = list[dict[str, float]]


@dataclass(frozen=True)
class Verdict:
    """How a scan's pose was come by, and how far to trust it.

    Attributes:
        status: "reference" for the scan that sets the frame, "given" for a pose that was kept,
            "refined" from a hint, "found" with no hint, or "ambiguous" where another fits as well.
        message: The same in plain words.
        fit: From 0 to 1, how well the scan agrees with the reference; `None` if not measured.
        alternatives: The other poses that fit as well.
        scale: The factor on the scan's source-to-object distance that was fitted with the pose.
    """

    status: Literal["reference", "given", "refined", "found", "ambiguous"]
    message: str
    fit: float | None = None
    alternatives: tuple[Pose, ...] = ()
    scale: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A fused volume, and how it came about. Lists have one entry a scan.

    Attributes:
        volume: Attenuation in 1/mm, `[z, y, x]` on `grid`, in the common frame.
        method: The method that ran, never "auto".
        poses: As given or found.
        verdicts: How each pose was come by, and how well it fits.
        geometries: As calibrated, in the pixels of each scan's projections.
        pixel_weights: `[scan, z, y, x]`, summing to 1: each pose's weight in each voxel.
        confidence: From 0 to 1, how well rays that miss the metal cover each voxel, over all
            poses; `None` for the methods that do not look for metal.
        history: For each outer iteration: `iteration`, `residual` (how far the agents are from
            agreeing), `change` (of the estimate), both relative, and `seconds`.
        settings: Every setting, given or chosen, as plain values.
        details: What the method found out about each scan, as plain values by name.
        residuals: From `poly-mpf`, the view that its model explains worst, in NumPy as
            `[2, row, col]`: the line integrals, and their misses in standard deviations.
        seconds: The time to `estimate` (calibrate, register, find the grid) and to `solve`.
        warnings: What the user must act on, from the reading of the scans onwards.
        notes: The routine corrections and choices that were made.
        previews: Each scan's own FDK, moved to the common frame, in NumPy on `preview_grid`.
        preview_unseen: On `preview_grid`, true where no pose had the voxel in all its views.
    """

    volume: Array = field(repr=False)
    grid: Grid
    method: str
    poses: list[Pose]
    verdicts: list[Verdict]
    geometries: list[Geometry] = field(repr=False)
    pixel_weights: Array = field(repr=False)
    confidence: Array | None = field(repr=False)
    history: History = field(repr=False)
    settings: dict[str, Any]
    details: list[dict[str, Any]] = field(default_factory=list, repr=False)
    residuals: list[Array | None] = field(default_factory=list, repr=False)
    seconds: dict[str, float] = field(default_factory=dict, repr=False)
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    previews: list[Array] = field(repr=False)
    preview_grid: Grid = field(repr=False)
    preview_unseen: Array = field(repr=False)


def map_volumes(result: Result, function: Callable[[Array], Array]) -> Result:
    """Return the result with `function` applied to each of its arrays on the output grid."""
    return replace(
        result,
        volume=function(result.volume),
        pixel_weights=function(result.pixel_weights),
        confidence=None if result.confidence is None else function(result.confidence),
    )
