"""mbirjax, for a centred grid and a detector with no roll. It holds a volume as `[-y, x, z]`."""

import math
import os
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


def plastic_metal(projections: Array, geometry: ConeBeam, grid: Grid) -> Run:
    """`recon_plastic_metal` with its defaults, and the transmission weights that it asks for."""
    # With several CPU devices it can abort. One device still runs on all cores.
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
    import mbirjax.preprocess

    # An iterative method needs every slice that a ray crosses, or the holder spoils the end slices.
    slices, rows, cols = grid.shape
    reach_mm = geometry.source_object_mm + grid.voxel_mm * max(rows, cols) / 2
    height_mm = geometry.detector_shape[0] * geometry.pixel_mm
    crossed = height_mm * reach_mm / geometry.source_detector_mm / grid.voxel_mm
    extra = max(math.ceil((crossed - slices) / 2), 0)
    model = _model(geometry, Grid((slices + 2 * extra, rows, cols), grid.voxel_mm))
    weights = mbirjax.gen_weights(projections, weight_type="transmission_root")

    def run() -> Array:
        recon = mbirjax.preprocess.recon_plastic_metal(
            model, projections, weights, logfile_path=None
        )
        return _volume(recon)[extra : extra + slices]

    return run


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
    if geometry.centre_px is not None:
        middle = (np.array(geometry.detector_shape) - 1) / 2
        row_mm, col_mm = ((geometry.centre_px - middle) * geometry.pixel_mm).tolist()
        model.set_params(det_row_offset=row_mm, det_channel_offset=col_mm)
    model.set_params(recon_shape=(*grid.shape[1:], grid.shape[0]), delta_voxel=grid.voxel_mm)
    return model
