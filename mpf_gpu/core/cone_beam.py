"""A circular cone-beam scan with a flat detector."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mpf_gpu.core.arrays import Floats
from mpf_gpu.core.checks import counts, freeze, numbers, positive
from mpf_gpu.core.errors import InputError
from mpf_gpu.core.grid import Grid, corners_mm


@dataclass(frozen=True, init=False, eq=False)
class ConeBeam:
    """A circular orbit about z, with a flat detector.

    Where `centre_px` or `roll_deg` is `None`, `reconstruct` estimates it, and the operators take
    the detector's middle and no roll.

    Args:
        source_object_mm: From the source to the axis of rotation.
        source_detector_mm: From the source to the detector.
        pixel_mm: The side of a pixel.
        detector_shape: (rows, cols).
        angles_deg: The angle of each view, in any order.
        centre_px: The (row, col) at which the central ray meets the detector.
        roll_deg: The detector's rotation about that ray.

    Raises:
        InputError: A length is not above zero, or the axis lies behind the detector.
    """

    source_object_mm: float
    source_detector_mm: float
    pixel_mm: float
    detector_shape: tuple[int, int]
    angles_deg: Floats
    centre_px: tuple[float, float] | None
    roll_deg: float | None

    def __init__(
        self,
        source_object_mm: float,
        source_detector_mm: float,
        pixel_mm: float,
        detector_shape: ArrayLike,
        angles_deg: ArrayLike,
        centre_px: ArrayLike | None = None,
        roll_deg: float | None = None,
    ) -> None:
        freeze(
            self,
            source_object_mm=positive("source_object_mm", source_object_mm),
            source_detector_mm=positive("source_detector_mm", source_detector_mm),
            pixel_mm=positive("pixel_mm", pixel_mm),
            detector_shape=counts("detector_shape", detector_shape, 2),
            angles_deg=numbers("angles_deg", angles_deg, None),
            centre_px=(
                None if centre_px is None else tuple(numbers("centre_px", centre_px, (2,)).tolist())
            ),
            roll_deg=None if roll_deg is None else float(numbers("roll_deg", roll_deg, ())),
        )
        if self.angles_deg.ndim != 1 or not self.angles_deg.size:
            raise InputError("angles_deg must be a list with one angle for each view.")
        if self.source_detector_mm < self.source_object_mm:
            raise InputError(
                f"source_detector_mm ({self.source_detector_mm:g}) is less than source_object_mm "
                f"({self.source_object_mm:g}), which puts the part behind the detector. "
                "Measure both from the source."
            )

    @property
    def projections_shape(self) -> tuple[int, int, int]:
        """(views, rows, cols)."""
        return (len(self.angles_deg), *self.detector_shape)

    @property
    def magnification(self) -> float:
        """At the axis of rotation."""
        return self.source_detector_mm / self.source_object_mm

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConeBeam) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return tuple(tuple(v) if isinstance(v, np.ndarray) else v for v in vars(self).values())


def centre_px(geometry: ConeBeam) -> tuple[float, float]:
    """Return where the central ray meets the detector: as given, or else the middle."""
    rows, cols = geometry.detector_shape
    return geometry.centre_px or ((rows - 1) / 2, (cols - 1) / 2)


def pixel_at_axis_mm(geometry: ConeBeam) -> float:
    """Return a pixel's width at the axis of rotation: the finest voxel that the scan supports."""
    return geometry.pixel_mm / geometry.magnification


def bin_geometry(geometry: ConeBeam, factor: int) -> ConeBeam:
    """Return the geometry after binning by `factor`, which drops the last odd rows and columns."""
    centre = (np.array(centre_px(geometry)) + 0.5) / factor - 0.5
    return replace(
        geometry,
        pixel_mm=geometry.pixel_mm * factor,
        detector_shape=tuple(n // factor for n in geometry.detector_shape),  # type: ignore[arg-type]
        centre_px=None if geometry.centre_px is None else (centre[0], centre[1]),
    )


def view_vectors(geometry: ConeBeam) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each view's source, pixel (0, 0), column step and row step, as (x, y, z) in mm."""
    angle, roll = np.radians(geometry.angles_deg), np.radians(geometry.roll_deg or 0.0)
    zero = np.zeros_like(angle)
    ahead = np.column_stack([-np.sin(angle), np.cos(angle), zero])
    u = np.column_stack([np.cos(angle), np.sin(angle), zero])
    v = np.column_stack([zero, zero, zero + 1])
    col_step = geometry.pixel_mm * (u * np.cos(roll) + v * np.sin(roll))
    row_step = geometry.pixel_mm * (v * np.cos(roll) - u * np.sin(roll))
    source = -geometry.source_object_mm * ahead
    row, col = centre_px(geometry)
    first = source + geometry.source_detector_mm * ahead - col * col_step - row * row_step
    return source, first, col_step, row_step


def check_source_is_outside(geometry: ConeBeam, grid: Grid) -> None:
    """Refuse a grid that reaches the source in some view."""
    angle = np.radians(geometry.angles_deg)
    reach = (corners_mm(grid)[:, :2] @ np.array([np.sin(angle), -np.cos(angle)])).max()
    if reach >= geometry.source_object_mm:
        raise InputError(
            f"The grid reaches {reach:.4g} mm from the axis, past the source at source_object_mm = "
            f"{geometry.source_object_mm:g}. Use a smaller grid, and give every length in mm."
        )
