"""Bare ASTRA calls, on arrays that are on the GPU already, with its objects made beforehand."""

import weakref

from benchmarks.contest import Run
from mpf_gpu import ConeBeam, Grid
from mpf_gpu.core import Array


def forward(volume: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """`do_composite_FP`."""
    bench = _Bench(geometry, grid, volume)
    bench.volume[...] = volume

    def run() -> Array:
        bench.calls.do_composite_FP(bench.projector, [bench.box], [bench.rays])
        return bench.projections

    return run


def back(projections: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """`accumulate_BP`."""
    bench = _Bench(geometry, grid, projections)
    bench.projections[...] = projections

    def run() -> Array:
        bench.volume[...] = 0
        bench.calls.accumulate_BP(bench.projector, bench.box, bench.rays)
        return bench.volume

    return run


def fdk(projections: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """`accumulate_FDK`, which filters in place and so needs its input afresh."""
    bench = _Bench(geometry, grid, projections)

    def run() -> Array:
        bench.projections[...] = projections
        bench.volume[...] = 0
        bench.calls.accumulate_FDK(bench.projector, bench.box, bench.rays)
        return bench.volume

    return run


class _Bench:
    """A projector, and a volume and a sinogram linked to it, on the GPU of `given`."""

    def __init__(self, geometry: ConeBeam, grid: Grid, given: Array) -> None:
        import astra.experimental
        import cupy

        from mpf_gpu.backends.cuda.projector import projection_geometry, volume_geometry

        views, rows, cols = geometry.projections_shape
        beam, box = projection_geometry(geometry), volume_geometry(grid)
        sinogram = cupy.zeros((rows, views, cols), "float32")
        self.volume, self.projections = cupy.zeros(grid.shape, "float32"), sinogram.swapaxes(0, 1)
        astra.set_gpu_index(given.device.id)
        self.calls = astra.experimental
        self.projector = astra.create_projector("cuda3d", beam, box, {"DetectorSuperSampling": 1})
        self.box = astra.data3d.link("-vol", box, self.volume)
        self.rays = astra.data3d.link("-sino", beam, sinogram)
        weakref.finalize(self, astra.projector3d.delete, self.projector)
        for link in (self.box, self.rays):
            weakref.finalize(self, astra.data3d.delete, link)
