"""The matched projector pair. Its sinograms are plain `[view, row, col]` arrays."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpf_gpu.backends import _cpu
from mpf_gpu.core import Array, ConeBeam, Grid
from mpf_gpu.core.cone_beam import centre_px

# How far, in voxels along z, sharing a magnification may move a voxel at the panel's top or bottom.
_SHEET_ERROR = 1 / 3
# A rolled panel is served this many rays at a time.
_BATCH_RAYS = 1 << 24


def sheet_depth(geometry: ConeBeam) -> float:
    """The most depth, in voxels, that may share one magnification along z."""
    row, rows = centre_px(geometry)[0], geometry.detector_shape[0]
    reach_mm = max(row + 0.5, rows - 0.5 - row) * geometry.pixel_mm
    return 2 * _SHEET_ERROR * geometry.source_detector_mm / reach_mm


class UprightPair:
    """The kernels themselves, which know no roll."""

    def __init__(self, geometry: ConeBeam, grid: Grid, support: Array | None) -> None:
        self.geometry, self.grid, self._support = geometry, grid, support
        self._angles = np.radians(geometry.angles_deg)
        self._lengths = (
            geometry.source_object_mm / grid.voxel_mm,
            geometry.source_detector_mm / geometry.pixel_mm,
            *centre_px(geometry),
            *(grid.origin_mm / grid.voxel_mm),
            grid.voxel_mm,
            sheet_depth(geometry),
        )

    def pack(self, projections: Array, *, copy: bool = True) -> Array:
        """The same values."""
        return np.array(projections, np.float32, order="C", copy=copy or None)

    unpack = pack

    def forward(self, volume: Array, views: slice = slice(None)) -> Array:
        """The line integrals, of some views or all."""
        _check_shape(volume, self.grid.shape)
        angles = self._angles[views]
        sinogram = np.zeros((len(angles), *self.geometry.detector_shape), np.float32)
        _cpu.project_forward(angles, self._lengths, self._support, volume, sinogram)
        return sinogram

    def back(self, sinogram: Array, onto: Array | None = None, views: slice = slice(None)) -> Array:
        """The transpose of `forward`, added to `onto` if that is given."""
        angles = self._angles[views]
        volume = np.zeros(self.grid.shape, np.float32) if onto is None else onto
        _check_shape(sinogram, (len(angles), *self.geometry.detector_shape))
        _check_shape(volume, self.grid.shape)
        _cpu.project_back(angles, self._lengths, self._support, sinogram, volume)
        return volume


class RolledPair:
    """Projects on an upright panel of half the pitch, and reads the rolled pixels off it.

    Linear interpolation there spans about one real pixel, and exactly one as the roll goes to zero.
    """

    def __init__(self, geometry: ConeBeam, grid: Grid, support: Array | None) -> None:
        fine, self._reading = _fine_panel(geometry)
        self._upright = UprightPair(fine, grid, support)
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
