"""Bring a scan that is given by vectors to the simplest geometry that has its rays."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, ConeBeam, InputError, Scan, VectorBeam
from mpf_gpu.core.readout import Readout
from mpf_gpu.core.vector_beam import unit
from mpf_gpu.operators.vector_orbit import as_circle, orbit_axis


def simplify_scan(backend: Backend, scan: Scan) -> Scan:
    """Turn the scan's images as a circle's lie, and give it a `ConeBeam` if it is a circle."""
    if isinstance(scan.geometry, ConeBeam):
        return scan
    geometry, transpose, flips = orient(scan.geometry)

    def turn(images: Array) -> Array:
        return (images.swapaxes(-2, -1) if transpose else images)[..., :: flips[0], :: flips[1]]

    circle = as_circle(geometry)
    scan = replace(scan, hints=frozenset(scan.hints) & {"pose"})
    simplest = geometry if isinstance(circle, str) else circle
    if not transpose and flips == (1, 1):
        return replace(scan, geometry=simplest)
    images = vars(scan.readout or Readout()).items()
    turned: dict[str, Any] = {k: turn(v) for k, v in images if isinstance(v, np.ndarray)}
    return replace(
        scan,
        projections=backend.xp.ascontiguousarray(turn(scan.projections)),
        weights=None if scan.weights is None else turn(scan.weights),
        geometry=simplest,
        readout=scan.readout and replace(scan.readout, **turned),
    )


def orient(geometry: VectorBeam) -> tuple[VectorBeam, bool, tuple[int, int]]:
    """Make the rows rise along the orbit's axis, and the columns to the right of the source.

    Returns the geometry, whether the images are to be transposed, and then the steps (1 or -1)
    in which to take their rows and their columns.
    """
    source, middle, col_step, row_step = np.hsplit(geometry.vectors, 4)
    axis, shape = orbit_axis(geometry), geometry.detector_shape
    transpose = bool(np.abs(unit(col_step) @ axis).mean() > np.abs(unit(row_step) @ axis).mean())
    if transpose:
        col_step, row_step, shape = row_step, col_step, (shape[1], shape[0])
    rows = 1 if np.mean(row_step @ axis) >= 0 else -1
    handedness = np.vecdot(np.cross(rows * row_step, col_step), middle - source)
    cols = 1 if handedness.mean() >= 0 else -1
    turned = VectorBeam(np.hstack([source, middle, cols * col_step, rows * row_step]), shape)
    return turned, transpose, (rows, cols)


def require_circle(geometry: ConeBeam | VectorBeam, name: str) -> None:
    """Refuse a geometry to which FDK does not apply."""
    if isinstance(geometry, VectorBeam) and isinstance(why := as_circle(orient(geometry)[0]), str):
        raise InputError(
            f"FDK needs one circle about the z axis, and cannot reconstruct {name}: {why}. "
            "Use reconstruct with any other method, such as the default."
        )
