"""ASTRA's cone-beam projectors, on CuPy's arrays with no copy."""

import functools
import math
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import astra
import astra.experimental
import cupy
import numpy as np

from mpf_gpu.backends.cuda.launch import launch_tiles
from mpf_gpu.backends.cuda.memory import make_room, out_of_memory
from mpf_gpu.core import Array, ConeBeam, DeviceError, Floats, Geometry, Grid
from mpf_gpu.core.geometry import pixel_at_axis_mm, view_vectors
from mpf_gpu.core.vector_beam import unit

# ASTRA copies its whole input to a texture and never splits an array that is on the GPU.
_BATCH_RAYS = 1 << 26
_BATCH_VIEWS = 1024
_TEXTURE_EDGE = 16384
# A texture is padded to whole tiles, and ASTRA allocates a few small things beside it.
_TEXTURE_PADDING, _SPARE_BYTES = 1.1, 1 << 26
# The whole detector pays for each further ray, however small the grid.
_MOST_RAYS_ACROSS = 4
# Its choice of GPU belongs to the process, and its geometry lies in unguarded constant memory.
_ASTRA_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class AstraPair:
    """A `ProjectorPair` whose sinograms are `[row, view, col]`. It holds nothing of ASTRA's."""

    geometry: Geometry
    grid: Grid
    support: Array | None
    _layouts: dict[tuple[int, int], tuple[Any, Any]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if (edge := max(*self.grid.shape, *self.geometry.detector_shape)) > _TEXTURE_EDGE:
            raise DeviceError(
                f"A GPU projects at most {_TEXTURE_EDGE} voxels or pixels along an axis, not "
                f'{edge}. Bin the scans, or use device "cpu".'
            )

    def pack(self, projections: Array, *, copy: bool = True) -> Array:
        """A new sinogram from `[view, row, col]`. The axes swap, so it is always a copy."""
        return projections.transpose(1, 0, 2).astype(np.float32, order="C")

    def unpack(self, sinogram: Array, *, copy: bool = True) -> Array:
        """A new `[view, row, col]` array from a sinogram."""
        return self.pack(sinogram)

    def forward(self, volume: Array) -> Array:
        """The sinogram of line integrals through the part of `volume` inside the support."""
        volume = cupy.ascontiguousarray(volume if self.support is None else volume * self.support)
        views, rows, cols = self.geometry.projections_shape
        sinogram = cupy.empty((rows, views, cols), np.float32)
        self._run(_project, volume, sinogram, slice(0, views))
        return sinogram

    def back(self, sinogram: Array, onto: Array | None = None) -> Array:
        """Near the transpose of `forward`, and on its scale. FDK uses it too: ASTRA's own FDK
        overwrites its input, and assumes an upright detector and even steps.
        """
        geometry, sinogram = self.geometry, cupy.ascontiguousarray(sinogram)
        slants, shadow = self._slants, max(1 / self._voxels_a_pixel, 1.0)
        rows, _, cols = sinogram.shape
        # ASTRA adds to every voxel, so it gets `onto` only if there is no support.
        direct = onto is not None and self.support is None
        volume = onto if onto is not None and direct else cupy.zeros(self.grid.shape, np.float32)
        for views in view_batches(geometry):
            batch = cupy.empty((rows, views.stop - views.start, cols), np.float32)
            launch_tiles(
                "spread.cu:spread_rays",
                batch.shape,
                *(sinogram, *sinogram.shape, views.start, slants, shadow),
                *(batch, batch.shape[1]),
            )
            self._run(astra.experimental.accumulate_BP, volume, batch, views)
            del batch
        if self.support is not None:
            volume *= self.support
        return volume if onto is None or direct else cupy.add(onto, volume, out=onto)

    @functools.cached_property
    def _slants(self) -> Array:
        return cupy.asarray(_slants(self.geometry), np.float32)

    @functools.cached_property
    def _voxels_a_pixel(self) -> float:
        return pixel_at_axis_mm(self.geometry) / self.grid.voxel_mm

    def _run(
        self, call: Callable[[int, int, int], None], volume: Array, sinogram: Array, views: slice
    ) -> None:
        if (key := (views.start, views.stop)) not in self._layouts:
            beam = projection_geometry(self.geometry, views)
            self._layouts[key] = volume_geometry(self.grid), beam
        box, beam = self._layouts[key]
        index = volume.device.id  # type: ignore[attr-defined]
        wanted = _TEXTURE_PADDING * (volume if call is _project else sinogram).nbytes + _SPARE_BYTES
        with _ASTRA_LOCK, cupy.cuda.Device(index), ExitStack() as cleanup:
            # ASTRA runs on a stream of its own, and never asks where an array lies.
            cupy.cuda.get_current_stream().synchronize()
            astra.set_gpu_index(index)
            projector, links = _projector(_rays_across(self._voxels_a_pixel)), []
            for kind, layout, array in (("-vol", box, volume), ("-sino", beam, sinogram)):
                links.append(astra.data3d.link(kind, layout, array))
                cleanup.callback(astra.data3d.delete, links[-1])
            make_room(wanted)
            try:
                call(projector, *links)
            except astra.log.AstraError as error:
                # ASTRA's error does not tell its cause.
                if make_room(wanted) < wanted:
                    raise out_of_memory(index, f"ASTRA failed ({error}) because") from error
                raise DeviceError(
                    f"ASTRA failed on cuda:{index} ({error}), though there was memory to spare. "
                    "See what it printed above, and run `mpf-gpu doctor`."
                ) from error


def _rays_across(voxels: float) -> int:
    """Return how many rays to trace across a pixel, which spans this many voxels."""
    # Rays that are more than 1.3 voxels apart weigh them so unevenly that the prox slows down.
    return min(max(math.ceil(voxels - 0.3), 1), _MOST_RAYS_ACROSS)


@functools.cache
def _projector(rays: int) -> int:
    """Return a projector that is kept for good. The calls used here take only its options, and
    read the geometry from the arrays' links.
    """
    box = astra.create_vol_geom(1, 1, 1)
    beam = projection_geometry(ConeBeam(2, 4, 1, (1, 1), [0]))
    return int(astra.create_projector("cuda3d", beam, box, {"DetectorSuperSampling": rays}))


def _slants(geometry: Geometry) -> Floats:
    """Return `[view, 9]`: the ray to pixel (0, 0) and both steps, over the detector's distance."""
    source, first, col_step, row_step = view_vectors(geometry)
    distance = np.abs(np.vecdot(first - source, unit(np.cross(col_step, row_step))))
    return np.asarray(np.hstack([first - source, col_step, row_step]) / distance[:, None])


def view_batches(geometry: Geometry) -> list[slice]:
    """Runs of views whose rays take little memory."""
    views, rows, cols = geometry.projections_shape
    step = min(max(_BATCH_RAYS // (rows * cols), 1), _BATCH_VIEWS)
    return [slice(first, min(first + step, views)) for first in range(0, views, step)]


def volume_geometry(grid: Grid) -> Any:
    """ASTRA takes the counts as y, x, z, but the outer edges as x, y, z."""
    nz, ny, nx = grid.shape
    low = grid.origin_mm - grid.voxel_mm / 2
    edges = np.column_stack([low, low + grid.voxel_mm * np.array([nx, ny, nz])])
    return astra.create_vol_geom(ny, nx, nz, *edges.ravel().tolist())


def projection_geometry(geometry: Geometry, views: slice = slice(None)) -> Any:
    """ASTRA places a detector by its middle."""
    rows, cols = geometry.detector_shape
    source, first, col_step, row_step = view_vectors(geometry)
    middle = first + (cols - 1) / 2 * col_step + (rows - 1) / 2 * row_step
    vectors = np.hstack([source, middle, col_step, row_step])
    return astra.create_proj_geom("cone_vec", rows, cols, vectors[views])


def _project(projector: int, volume: int, sinogram: int) -> None:
    # `direct_FP` and `direct_BP` are shorter, but return as if all were well when CUDA fails.
    astra.experimental.do_composite_FP(projector, [volume], [sinogram])
