"""What the reader knows of a detector that its line integrals no longer show."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, eq=False)
class Readout:
    """How a scan's files became its projections. Images are `[row, col]`, like one view.

    Attributes:
        gain: The counts above the dark that were taken for air. `None`: the files held line
            integrals.
        has_flat: Whether `gain` was measured, and so shows where the beam falls.
        ceiling: The line integral that a saturated pixel reads. `None`: none was saturated.
        dead: The pixels that are mostly filled in from others, in every view.
        filled: How many of the scanner's pixels in each were filled in, in any view.
        lit: The pixels that the beam reaches, once correction has found that some are not.
        origin_px: The (row, col) of the whole, unbinned image at which a crop starts.
        pixel_scale: The (rows, cols) of the stored image to a square, unbinned pixel.
    """

    gain: NDArray[np.float32] | None = None
    has_flat: bool = False
    ceiling: NDArray[np.float32] | None = None
    dead: NDArray[np.bool_] | None = None
    filled: NDArray[np.float32] | None = None
    lit: NDArray[np.bool_] | None = None
    origin_px: tuple[int, int] = (0, 0)
    pixel_scale: tuple[float, float] = (1.0, 1.0)


def whole_image_px(
    position_px: ArrayLike, origin_px: tuple[int, int], pixel_scale: ArrayLike
) -> tuple[float, float]:
    """Return the (row, col) of the whole image for a position on pixels `pixel_scale` as wide."""
    row, col = np.multiply(np.add(position_px, 0.5), pixel_scale) - 0.5 + origin_px
    return float(row), float(col)
