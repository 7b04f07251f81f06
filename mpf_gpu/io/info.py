"""What is known of a job and its scans before any pixel is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from mpf_gpu.core import Geometry, Grid, InputError, Pose
from mpf_gpu.core.messages import Messages
from mpf_gpu.io.readers.frames import Frame


@dataclass(frozen=True)
class Orientation:
    """What turns a stored image into ours, applied in this order."""

    transpose: bool = False
    flip_rows: bool = False
    flip_cols: bool = False

    def apply(self, image: NDArray[Any]) -> NDArray[Any]:
        """Return the stored `image` turned, without a copy."""
        image = image.T if self.transpose else image
        return image[:: -1 if self.flip_rows else 1, :: -1 if self.flip_cols else 1]

    def then(self, after: "Orientation") -> "Orientation":
        """Return this turn followed by another."""
        rows, cols = (self.flip_rows, self.flip_cols)[:: -1 if after.transpose else 1]
        return Orientation(
            self.transpose != after.transpose, rows != after.flip_rows, cols != after.flip_cols
        )

    def stored_window(
        self, rows: slice, cols: slice, shape: tuple[int, int]
    ) -> tuple[slice, slice]:
        """Return the slices of a stored image that become these of the turned one, of `shape`."""
        down, across = (
            slice(size - span.stop, size - span.start) if flip else span
            for span, size, flip in zip(
                (rows, cols), shape, (self.flip_rows, self.flip_cols), strict=True
            )
        )
        return (across, down) if self.transpose else (down, across)

    def shape(self, shape: tuple[int, int]) -> tuple[int, int]:
        """Return the turned shape of a stored image, or the stored shape of a turned one."""
        return shape[::-1] if self.transpose else shape


@dataclass(frozen=True)
class Images:
    """A scan's files, and how their values become line integrals.

    Attributes:
        air: The count in air, with the dark still in it.
        defects: The (row, col) of the pixels that the vendor lists as bad, as stored.
        fractions: Whether floats are fractions of full scale, and whole numbers counts.
        crop: The rows and columns to keep, as stored.
        origin_px, pixel_scale: Where the scan's pixels lie in the turned image, as in `Readout`.
    """

    views: tuple[Frame, ...] = ()
    flat: tuple[Frame, ...] = ()
    dark: tuple[Frame, ...] = ()
    air: float | None = None
    line_integrals: bool = False
    orientation: Orientation = field(default_factory=Orientation)
    defects: tuple[tuple[int, int], ...] = ()
    fractions: bool = False
    crop: tuple[slice, slice] = field(default_factory=lambda: (slice(None), slice(None)))
    origin_px: tuple[int, int] = (0, 0)
    pixel_scale: tuple[float, float] = (1.0, 1.0)


@dataclass(frozen=True)
class ScanInfo:
    """One scan as it would be read.

    Attributes:
        source: Where it comes from, in words.
        geometry: Of the unbinned images, cropped and with square pixels.
        missing: Why a scanner's images cannot be read, if only its metadata can.
        lift_mm: In a stacked scan, how far the stage has risen since the first section.
        messages: What was found to be amiss in the metadata.
    """

    name: str
    source: str
    geometry: Geometry
    images: Images = field(repr=False)
    binning: int = 1
    pose: Pose | None = None
    hints: frozenset[str] = frozenset()
    missing: str | None = None
    lift_mm: float | None = None
    messages: Messages = field(default_factory=Messages)


@dataclass(frozen=True)
class JobInfo:
    """A job as it would be read. `path` is its file, if it has one."""

    scans: tuple[ScanInfo, ...]
    grid: Grid | None = None
    path: Path | None = None


def check_detector(info: ScanInfo) -> None:
    """Refuse images that are not of the detector's size."""
    images = info.images
    rows, cols = images.orientation.shape(info.geometry.detector_shape)
    for key, frames in (("images", images.views), ("flat", images.flat), ("dark", images.dark)):
        if frames and frames[0].shape != (rows, cols):
            raise InputError(
                f"{key}: {frames[0]} has {frames[0].shape[0]} x {frames[0].shape[1]} pixels, but "
                f"the scan has {rows} x {cols}. Use images of the same binning and crop."
            )
