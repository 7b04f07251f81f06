"""RTK's CPU filters. Its axis of rotation is y, so its (x, y, z) is our (x, z, -y)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.contest import Run
from mpf_gpu import ConeBeam, Grid
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.core import Array
from mpf_gpu.core.cone_beam import centre_px


def forward(volume: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """Joseph's projector."""
    itk, image = _itk()
    kind, source = itk.RTK.JosephForwardProjectionImageFilter[image, image], _volume(volume, grid)
    blank = np.zeros(geometry.projections_shape, np.float32)
    return _filter(kind, lambda: _projections(blank, geometry), source, geometry)


def back(projections: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """The voxel back projector."""
    itk, image = _itk()
    return _onto_grid(itk.RTK.BackProjectionImageFilter[image, image], projections, geometry, grid)


def fdk(projections: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """FDK with the plain ramp."""
    itk, image = _itk()
    return _onto_grid(itk.RTK.FDKConeBeamReconstructionFilter[image], projections, geometry, grid)


def _itk() -> tuple[Any, Any]:
    import itk
    from itk import RTK  # noqa: F401

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(CpuBackend().threads)
    return itk, itk.Image[itk.F, 3]


def _onto_grid(kind: Any, projections: Array, geometry: ConeBeam, grid: Grid) -> Run:
    blank = np.zeros((grid.shape[1], grid.shape[0], grid.shape[2]), np.float32).swapaxes(0, 1)
    source = _projections(projections, geometry)
    run = _filter(kind, lambda: _volume(blank, grid), source, geometry)
    return lambda: run()[::-1].swapaxes(0, 1)


def _filter(kind: Any, blank: Callable[[], Any], source: Any, geometry: ConeBeam) -> Run:
    itk, _ = _itk()
    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in geometry.angles_deg.tolist():
        orbit.AddProjection(geometry.source_object_mm, geometry.source_detector_mm, angle)
    # ITK loads its modules on first use, which is no part of the work.
    kind.New(), itk.array_from_image(blank())

    def run() -> Array:
        step = kind.New()
        step.SetInput(0, blank())
        step.SetInput(1, source)
        step.SetGeometry(orbit)
        step.Update()
        return itk.array_from_image(step.GetOutput())

    return run


def _volume(volume: Array, grid: Grid) -> Any:
    x, y, z = grid.origin_mm
    last_y = y + (grid.shape[1] - 1) * grid.voxel_mm
    return _image(volume.swapaxes(0, 1)[::-1], grid.voxel_mm, (x, z, -last_y))


def _projections(projections: Array, geometry: ConeBeam) -> Any:
    row, col = np.array(centre_px(geometry)) * geometry.pixel_mm
    return _image(projections, geometry.pixel_mm, (-col, -row, 0))


def _image(array: Array, spacing: float, origin: tuple[float, ...]) -> Any:
    image = _itk()[0].image_from_array(np.ascontiguousarray(array, np.float32))
    image.SetSpacing([spacing] * 3)
    image.SetOrigin([float(mm) for mm in origin])
    return image
