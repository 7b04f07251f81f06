"""mbirjax, for a centred grid and panel. It holds a volume as `[-y, x, z]`."""

from typing import Any

import numpy as np

from benchmarks.contest import Run
from mpf_gpu import ConeBeam, Grid
from mpf_gpu.core import Array


def forward(volume: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """`forward_project`."""
    model, recon = _model(geometry, grid), np.ascontiguousarray(volume.transpose(1, 2, 0)[::-1])
    return lambda: np.asarray(model.forward_project(recon))


def back(projections: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """`back_project`."""
    model = _model(geometry, grid)
    return lambda: _volume(model.back_project(projections))


def fdk(projections: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """`fdk_recon`."""
    model = _model(geometry, grid)
    return lambda: _volume(model.fdk_recon(projections))


def _volume(recon: Any) -> Array:
    return np.asarray(recon)[::-1].transpose(2, 0, 1)


def _model(geometry: ConeBeam, grid: Grid) -> Any:
    import mbirjax

    model = mbirjax.ConeBeamModel(
        geometry.projections_shape,
        np.radians(geometry.angles_deg),
        source_detector_dist=geometry.source_detector_mm,
        source_iso_dist=geometry.source_object_mm,
    )
    model.set_params(
        delta_det_channel=geometry.pixel_mm, delta_det_row=geometry.pixel_mm, verbose=0
    )
    model.set_params(recon_shape=(*grid.shape[1:], grid.shape[0]), delta_voxel=grid.voxel_mm)
    return model
