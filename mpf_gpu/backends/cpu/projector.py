"""The matched projector pairs. Their sinograms are plain `[view, row, col]` arrays."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpf_gpu.backends import _cpu
from mpf_gpu.core import Array, ConeBeam, Floats, Geometry, Grid
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import Views, view_vectors

# A detector counts as upright if standing it up moves no pixel by more than this many.
_UPRIGHT_PX = 0.01
# A rolled detector is served this many rays at a time.
_BATCH_RAYS = 1 << 24


class KernelPair:
    """Separable footprints if every view's detector is upright, and Joseph's method otherwise.

    Attributes:
        upright: Which of the two it is. It is chosen once, so some views give what all do.
    """

    def __init__(self, geometry: Geometry, grid: Grid, support: Array | None) -> None:
        self.geometry, self.grid, self._support = geometry, grid, support
        vectors = np.stack(view_vectors(geometry), axis=1)
        if isinstance(geometry, ConeBeam):
            self.upright = not geometry.roll_deg
        else:
            self.upright = _is_upright(vectors, geometry.detector_shape)
        vectors[:, :2] -= grid.origin_mm
        self._vectors = vectors.reshape(-1, 12) / grid.voxel_mm

    def pack(self, projections: Array, *, copy: bool = True) -> Array:
        """Return the same values."""
        return np.array(projections, np.float32, order="C", copy=copy or None)

    unpack = pack

    def forward(
        self, volume: Array, views: Views = slice(None), onto: Array | None = None
    ) -> Array:
        """Return the line integrals of some views or all, added to `onto` if that is given."""
        vectors, shape = self._select(views)
        sinogram = np.zeros(shape, np.float32) if onto is None else onto
        _check_shape(volume, self.grid.shape)
        _check_shape(sinogram, shape)
        voxel_mm = self.grid.voxel_mm
        _cpu.project_forward(self.upright, vectors, voxel_mm, self._support, volume, sinogram)
        return sinogram

    def back(self, sinogram: Array, onto: Array | None = None, views: Views = slice(None)) -> Array:
        """Return the transpose of `forward`, added to `onto` if that is given."""
        vectors, shape = self._select(views)
        volume = np.zeros(self.grid.shape, np.float32) if onto is None else onto
        _check_shape(sinogram, shape)
        _check_shape(volume, self.grid.shape)
        voxel_mm = self.grid.voxel_mm
        _cpu.project_back(self.upright, vectors, voxel_mm, self._support, sinogram, volume)
        return volume

    def _select(self, views: Views) -> tuple[Floats, tuple[int, int, int]]:
        vectors = np.ascontiguousarray(self._vectors[views])
        return vectors, (len(vectors), *self.geometry.detector_shape)


def _is_upright(vectors: Floats, shape: tuple[int, int]) -> bool:
    """Tell whether the columns lie along z, the rows across it, and no ray climbs past 45°.

    A steeper ray crosses slices faster than columns, which the footprints leave out.
    """
    source, first, col_step, row_step = vectors.swapaxes(0, 1)
    rows, cols = shape
    lean = cols * abs(col_step[:, 2]) + rows * np.hypot(row_step[:, 0], row_step[:, 1])
    width = np.hypot(col_step[:, 0], col_step[:, 1])
    if (lean >= _UPRIGHT_PX * np.minimum(width, abs(row_step[:, 2]))).any():
        return False
    x, y, bottom = (first - source).T
    distance = abs(y * col_step[:, 0] - x * col_step[:, 1]) / width
    top = bottom + (rows - 1) * row_step[:, 2]
    return bool((np.maximum(abs(bottom), abs(top)) <= distance).all())


class RolledPair:
    """Projects on an upright panel of half the pitch, and reads the rolled pixels off it.

    Linear interpolation there spans about one real pixel, and exactly one as the roll goes to zero.
    """

    def __init__(self, geometry: ConeBeam, grid: Grid, support: Array | None) -> None:
        fine, self._reading = _fine_panel(geometry)
        self._upright = KernelPair(fine, grid, support)
        self._shape, self._fine_shape = geometry.projections_shape, fine.detector_shape
        self.pack = self.unpack = self._upright.pack

    def forward(self, volume: Array) -> Array:
        """The line integrals."""
        sinogram = np.empty(self._shape, np.float32)
        for batch in self._batches():
            for view, fine in zip(
                sinogram[batch], self._upright.forward(volume, batch), strict=True
            ):
                view.ravel()[:] = self._reading @ fine.ravel()
        return sinogram

    def back(self, sinogram: Array, onto: Array | None = None) -> Array:
        """The transpose of `forward`, added to `onto` if that is given."""
        _check_shape(sinogram, self._shape)
        spreading = self._reading.T
        for batch in self._batches():
            fine = np.empty((len(sinogram[batch]), *self._fine_shape), np.float32)
            for view, rolled in zip(fine, sinogram[batch], strict=True):
                view.ravel()[:] = spreading @ rolled.ravel()
            onto = self._upright.back(fine, onto, batch)
        assert onto is not None
        return onto

    def _batches(self) -> Iterator[slice]:
        step = math.ceil(_BATCH_RAYS / math.prod(self._fine_shape))
        return (slice(start, start + step) for start in range(0, self._shape[0], step))


def _fine_panel(geometry: ConeBeam) -> tuple[ConeBeam, sparse.csr_array]:
    """The upright panel, and the matrix that takes a view on it to the rolled one."""
    roll, centre = np.radians(geometry.roll_deg or 0.0), np.array(centre_px(geometry))
    v, u = np.indices(geometry.detector_shape).reshape(2, -1) - centre[:, None]
    turned = np.array([v * np.cos(roll) + u * np.sin(roll), u * np.cos(roll) - v * np.sin(roll)])
    fine_centre = 2 * centre + 0.5
    fine_centre -= np.floor(2 * turned.min(axis=1) + fine_centre)
    at = np.maximum(2 * turned + fine_centre[:, None], 0)
    (row, col), (down, right) = at.astype(np.int64), (at % 1).astype(np.float32)
    rows, cols = int(row.max()) + 2, int(col.max()) + 2
    pixels = (row * cols + col)[:, None] + (0, 1, cols, cols + 1)
    weights = np.column_stack([a * b for a in (1 - down, down) for b in (1 - right, right)])
    reading = sparse.csr_array(
        (weights.ravel(), pixels.ravel(), np.arange(0, pixels.size + 1, 4)),
        shape=(len(pixels), rows * cols),
    )
    fine = replace(
        geometry,
        pixel_mm=geometry.pixel_mm / 2,
        detector_shape=(rows, cols),
        centre_px=tuple(fine_centre),
        roll_deg=0.0,
    )
    return fine, reading


def _check_shape(array: Array, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"The projector was made for shape {shape}, not {array.shape}.")
