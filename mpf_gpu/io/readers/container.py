"""What one file that holds a whole scan can tell: its images, and some of its geometry."""

from dataclasses import dataclass, field

from mpf_gpu.core import Floats
from mpf_gpu.io.readers.frames import Frame

LENGTHS = ("source_object_mm", "source_detector_mm", "pixel_mm")
# A source this many detector widths away bends no ray by a twentieth of a pixel in 4000.
PARALLEL_WIDTHS = 10_000


@dataclass(frozen=True)
class Container:
    """The contents of a Zeiss, DataExchange or NXtomo file.

    Attributes:
        kind: The format's name.
        lengths: Those of `LENGTHS` that the file gives.
        axis_col: The column on which the file puts the axis of rotation.
        motion: The key by which the part moves between views, if the orbit is not a circle.
    """

    kind: str
    views: tuple[Frame, ...]
    flat: tuple[Frame, ...] = ()
    dark: tuple[Frame, ...] = ()
    angles_deg: Floats | None = None
    lengths: dict[str, float] = field(default_factory=dict)
    axis_col: float | None = None
    motion: str | None = None

    @property
    def centre_px(self) -> tuple[float, float] | None:
        """The middle row and `axis_col`, if the file gives that."""
        return None if self.axis_col is None else ((self.views[0].shape[0] - 1) / 2, self.axis_col)
