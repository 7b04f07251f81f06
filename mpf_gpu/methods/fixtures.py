"""Find where a fixture of one pose touches the part."""

import math
from collections.abc import Sequence
from dataclasses import replace

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.fusion.pixel_weights import weighted_sum
from mpf_gpu.fusion.scan_grid import ScanGrid
from mpf_gpu.methods.layout import Layout
from mpf_gpu.operators.filters import dilate


def find_fixtures(
    backend: Backend, layout: Layout, volumes: Sequence[Array], weights: Array, matrix_mu: float
) -> list[ScanGrid]:
    """Return the scan grids, with masks of the fixtures that touch the part.

    A fixture is what one scan shows in the part's margin where the others show air. `volumes` are
    the scans' FDKs on the common grid, and `weights` their pixel weights.
    """
    margin = dilate(~layout.support, math.ceil(max(5, max(layout.common.shape) / 40)))
    total, scan_grids = weighted_sum(volumes, weights), list(layout.scan_grids)
    for k, scan_grid in enumerate(scan_grids):
        if scan_grid.fixture_mask is None or scan_grid.support is None:
            continue
        rest = 1 - weights[k]
        others = (total - weights[k] * volumes[k]) / backend.xp.maximum(rest, 0.1)
        air = margin & (rest > 0.1) & (others < matrix_mu / 2)
        exclusion_mask = dilate(air & (volumes[k] - others > matrix_mu / 2)) & air
        local = scan_grid.to_scan(backend, backend.asarray(exclusion_mask), 1) > 0.2
        scan_grids[k] = replace(
            scan_grid,
            fixture_mask=scan_grid.fixture_mask | (local & scan_grid.support),
            exclusion_mask=exclusion_mask,
        )
    return scan_grids
