"""One scan of the part, in one pose."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, field

from mpf_gpu.core.arrays import Array
from mpf_gpu.core.checks import counts, freeze, real_array
from mpf_gpu.core.errors import InputError
from mpf_gpu.core.geometry import Geometry, checked_geometry
from mpf_gpu.core.pose import Pose
from mpf_gpu.core.readout import Readout

_HINTS = ("pose", "centre_px", "roll_deg", "sense")


@dataclass(frozen=True, eq=False)
class Scan:
    """Line integrals `[view, row, col]`, and how they were taken. The arrays are not copied.

    Args:
        projections: `-log((counts - dark) / (flat - dark))`, in NumPy or CuPy.
        geometry: A `ConeBeam` or a `VectorBeam`, in the pixels of `projections`.
        pose: From the common frame to this scan's. `None`: find it.
        weights: The weight of each ray, shaped like the projections. `None`: choose them.
        name: What messages and the report call this scan.
        hints: Given values that the data may correct, out of "pose", "centre_px" (its column),
            "roll_deg" and "sense" (of rotation). Any other given value is kept.
        binning: How many of the scanner's pixels lie along one pixel of `projections`.
        warnings, notes: What the reader said of the scan's files. `reconstruct` passes them on.
        readout: What the reader knows of the detector. Its contents are not public.

    Raises:
        InputError: An array's shape is not the geometry's, or the projections are raw counts.
    """

    projections: Array = field(repr=False)
    geometry: Geometry
    pose: Pose | None = None
    weights: Array | None = field(default=None, repr=False)
    _: KW_ONLY
    name: str | None = None
    hints: Collection[str] = frozenset()
    binning: int = 1
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    readout: Readout | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        checked_geometry(self.geometry)
        if not isinstance(self.pose, Pose | None):
            raise InputError(f"pose must be a Pose or None, not {type(self.pose).__name__}.")
        hints = frozenset([self.hints] if isinstance(self.hints, str) else self.hints)
        if unknown := hints.difference(_HINTS):
            raise InputError(f"hints may hold {', '.join(_HINTS)}, but not {min(unknown)!r}.")
        freeze(
            self,
            projections=self._shaped("projections", self.projections),
            weights=None if self.weights is None else self._shaped("weights", self.weights),
            hints=hints,
            binning=counts("binning", [self.binning], 1)[0],
        )
        if self.projections.dtype.kind != "f" and self.projections.max() > 50:
            raise InputError(
                f"The projections are {self.projections.dtype} up to {self.projections.max()}: raw "
                "counts, not line integrals. Pass -log((counts - dark) / (flat - dark))."
            )

    def _shaped(self, name: str, value: Array) -> Array:
        array = real_array(name, value)
        if array.shape != self.geometry.projections_shape:
            raise InputError(
                f"The {name} have shape {array.shape}, but the geometry's (views, rows, cols) is "
                f"{self.geometry.projections_shape}."
            )
        return array


def label(scan: Scan, index: int) -> str:
    """Return what a message calls the scan at `index` of a list."""
    return f"scan {index + 1}" + (f" ({scan.name})" if scan.name else "")
