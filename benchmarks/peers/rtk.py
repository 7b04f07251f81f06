"""RTK's CPU filters. Its axis of rotation is y, so its (x, y, z) is our (x, z, -y)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.contest import Run, Unavailable
from mpf_gpu import ConeBeam, Grid
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.core import Array, Geometry
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.geometry import view_vectors


def forward(volume: Array, geometry: Geometry, grid: Grid) -> Run:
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


def _filter(kind: Any, blank: Callable[[], Any], source: Any, geometry: Geometry) -> Run:
    itk, orbit = _itk()[0], _orbit(geometry)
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


def _orbit(geometry: Geometry) -> Any:
    itk, _ = _itk()
    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    if isinstance(geometry, ConeBeam):
        for angle in geometry.angles_deg.tolist():
            orbit.AddProjection(geometry.source_object_mm, geometry.source_detector_mm, angle)
        return orbit
    point, vector = itk.Point[itk.D, 3], itk.Vector[itk.D, 3]
    for view in np.stack(view_vectors(geometry), axis=1)[..., [0, 2, 1]] * (1, 1, -1):
        steps = view[2:] / np.linalg.norm(view[2:], axis=1, keepdims=True)
        if not orbit.AddProjection(*map(point, view[:2].tolist()), *map(vector, steps.tolist())):
            raise Unavailable("RTK takes only detectors whose rows and columns are at right angles")
    return orbit


def _volume(volume: Array, grid: Grid) -> Any:
    x, y, z = grid.origin_mm
    last_y = y + (grid.shape[1] - 1) * grid.voxel_mm
    return _image(volume.swapaxes(0, 1)[::-1], grid.voxel_mm, (x, z, -last_y))


def _projections(projections: Array, geometry: Geometry) -> Any:
    if not isinstance(geometry, ConeBeam):
        # RTK has one pitch for all views, and here the pixels are square.
        return _image(projections, float(np.linalg.norm(geometry.vectors[0, 6:9])), (0, 0, 0))
    row, col = np.array(centre_px(geometry)) * geometry.pixel_mm
    return _image(projections, geometry.pixel_mm, (-col, -row, 0))


def _image(array: Array, spacing: float, origin: tuple[float, ...]) -> Any:
    image = _itk()[0].image_from_array(np.ascontiguousarray(array, np.float32))
    image.SetSpacing([spacing] * 3)
    image.SetOrigin([float(mm) for mm in origin])
    return image
