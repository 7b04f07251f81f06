"""Keep rays of no weight from the FDK and the estimates, which read every ray."""

from dataclasses import replace

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Scan
from mpf_gpu.core.geometry import crop_detector
from mpf_gpu.core.readout import Readout


def fill_masked_rays(backend: Backend, projections: Array, weights: Array) -> Array:
    """Give each ray of weight 0 the value of the next view, or else column, or else row."""
    if float(weights.min()) > 0:
        return projections
    rays, missing = projections.copy(), weights <= 0
    for axis in (0, 2, 1):
        values, gaps = rays.swapaxes(0, axis), missing.swapaxes(0, axis)
        open_at = backend.to_host(gaps.any(axis=(1, 2))).nonzero()[0].tolist()
        for step, order in ((-1, open_at), (1, open_at[::-1])):
            for k in (k for k in order if 0 <= k + step < len(values)):
                values[k] = backend.xp.where(gaps[k], values[k + step], values[k])
                gaps[k] &= gaps[k + step]
    return rays


def lit_window(scan: Scan) -> tuple[slice, slice]:
    """Return the rows and the columns of a corrected scan that the beam reaches."""
    rows, cols = scan.geometry.detector_shape
    if scan.readout is None or scan.readout.lit is None:
        return slice(0, rows), slice(0, cols)
    down, across = (np.flatnonzero(scan.readout.lit.any(axis=axis)) for axis in (1, 0))
    return slice(int(down[0]), int(down[-1]) + 1), slice(int(across[0]), int(across[-1]) + 1)


def crop_to_lit_window(backend: Backend, scan: Scan) -> Scan:
    """Return a corrected scan as if its detector ended at the collimator's edges."""
    rows, cols = lit_window(scan)
    if scan.readout is None or scan.readout.lit is None or scan.weights is None:
        return scan
    weights, ceiling = scan.weights[:, rows, cols], scan.readout.ceiling
    return replace(
        scan,
        projections=backend.asarray(scan.projections[:, rows, cols]),
        geometry=crop_detector(scan.geometry, rows, cols),
        weights=None if weights.dtype == np.bool_ and weights.all() else weights,
        readout=Readout(ceiling=None if ceiling is None else ceiling[rows, cols]),
    )
