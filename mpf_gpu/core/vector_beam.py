"""A cone-beam scan on any orbit, with a source and a flat detector for each view."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mpf_gpu.core.arrays import Floats
from mpf_gpu.core.checks import counts, freeze, numbers
from mpf_gpu.core.errors import InputError

# The sine of an angle below which two directions count as one.
_PARALLEL = 1e-3


@dataclass(frozen=True, init=False, eq=False)
class VectorBeam:
    """Any orbit, as ASTRA's `cone_vec` describes it. It is taken as exact, and never calibrated.

    Args:
        vectors: `[view, 12]`, in mm. Each row holds four (x, y, z): the source, the middle of the
            detector, the step to the next column, and the step to the next row.
        detector_shape: (rows, columns).

    Raises:
        InputError: A row is not twelve finite numbers, its steps span no plane, or its source
            lies in that plane.
    """

    vectors: Floats
    detector_shape: tuple[int, int]

    def __init__(self, vectors: ArrayLike, detector_shape: ArrayLike) -> None:
        freeze(
            self,
            vectors=numbers("vectors", vectors, None),
            detector_shape=counts("detector_shape", detector_shape, 2),
        )
        if self.vectors.ndim != 2 or self.vectors.shape[1] != 12 or not self.vectors.size:
            raise InputError(
                f"vectors has shape {self.vectors.shape}. It must be (views, 12): the source, the "
                "middle of the detector, the step to the next column, and the step to the next row."
            )
        _check_views(self.vectors)

    @property
    def projections_shape(self) -> tuple[int, int, int]:
        """(views, rows, cols)."""
        return (len(self.vectors), *self.detector_shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VectorBeam) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return (self.vectors + 0.0).tobytes(), self.detector_shape  # The sum turns -0 into 0.


def _check_views(vectors: Floats) -> None:
    source, middle, col_step, row_step = np.hsplit(vectors, 4)
    with np.errstate(all="ignore"):
        normal = np.cross(unit(col_step), unit(row_step))
        faults = {
            "its steps to the next column and row are zero or parallel": np.linalg.norm(
                normal, axis=1
            ),
            "its source lies in the detector's plane": np.abs(
                np.vecdot(normal, unit(middle - source))
            ),
        }
    for fault, sine in faults.items():
        if (bad := ~(sine > _PARALLEL)).any():
            raise InputError(
                f"vectors: view {bad.argmax() + 1} is impossible, as {fault}. The order is the "
                "source, the middle of the detector, the column's step and the row's step."
            )


def unit(vectors: Floats) -> Floats:
    """Scale vectors to length 1 along their last axis."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))
