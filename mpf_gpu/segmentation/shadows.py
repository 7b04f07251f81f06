"""Tell the rays that met material from those that met only air, which is never quite clear."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Geometry, Grid, Scan
from mpf_gpu.core.geometry import select_views, views_per_voxel
from mpf_gpu.operators.binning import bin_projections
from mpf_gpu.operators.filters import dilate
from mpf_gpu.operators.sampling import sample
from mpf_gpu.segmentation.levels import noise_level

# Glare and scatter darken the air beside a shadow by up to this line integral, or this share of
# the shadow's own if that is less.
_HALO, _HALO_SHARE = 0.03, 0.1
# A shadow's blurred edge is this many pixels wide.
_EDGE_PX = 2
# A shadow is dark from this many times the air's threshold.
_DARK = 3.0
# The dim rim of a round field is no wider than this share of the detector.
_RIM = 0.05


@dataclass(frozen=True, eq=False)
class Views:
    """A binned scan.

    Attributes:
        known: Which rays can be believed.
        lit: The pixels within the outline of those that are known in some view.
        threshold: The line integral under which a ray is clear.
    """

    projections: Array
    geometry: Geometry
    known: Array
    lit: Array
    threshold: float

    def overflows(self, backend: Backend) -> bool:
        """Tell whether dark shadows leave the lit pixels on both sides of the detector."""
        dark = (self.projections > _DARK * self.threshold) & self.known
        dark, lit = backend.to_host(dark.any(axis=0)), backend.to_host(self.lit)
        rows = np.flatnonzero(lit.sum(axis=1) >= 0.7 * lit.sum(axis=1).max())
        first, last = lit[rows].argmax(axis=1), lit.shape[1] - 1 - lit[rows, ::-1].argmax(axis=1)
        rim = (_RIM * (last - first)).astype(int)
        sides = (first, first + rim), (last, last - rim)
        return all((dark[rows, edge] & dark[rows, inner]).any() for edge, inner in sides)

    def without_shadows(self, backend: Backend, mask: Array, grid: Grid) -> Array:
        """Return the views with dark shadows, and that of `mask`, bridged along each row.

        Their FDK shows the faint things around the part, free of the streaks of what is dense.
        """
        pair = backend.projector(self.geometry, grid, mask)
        hidden = pair.unpack(pair.forward(backend.asarray(mask))) > 0.5 * grid.voxel_mm
        hidden |= self.projections > _DARK * self.threshold
        sides = ((0, 0), (0, 0), (1, 1))
        values, hidden = (np.pad(backend.to_host(a), sides) for a in (self.projections, hidden))
        for _ in range(_EDGE_PX):
            for image in (hidden.swapaxes(0, 1), hidden.swapaxes(0, 2)):
                image[1:] |= image[:-1]
                image[:-1] |= image[1:]
        # With both ends of each row known, all rows can be bridged as one.
        hidden[..., [0, -1]] = False
        gaps = hidden.ravel()
        if (ends := np.flatnonzero(dilate(gaps) & ~gaps)).size:
            values[hidden] = np.interp(np.flatnonzero(gaps), ends, values.ravel()[ends])
        return backend.asarray(values[..., 1:-1])


def bin_views(backend: Backend, scan: Scan, factor: int) -> Views:
    """Bin a scan's pixels by `factor`, and keep the views that such pixels need."""
    xp, count, detector = backend.xp, views_per_voxel(scan.geometry), scan.geometry.detector_shape
    step = max(count * factor // max(detector), 1)
    projections, geometry = bin_projections(backend, scan.projections, scan.geometry, factor, step)
    threshold, known = air_threshold(backend, projections), xp.ones(projections.shape, np.bool_)
    if scan.weights is not None:
        kept = select_views(scan.geometry, slice(None, None, step))
        known = bin_projections(backend, scan.weights[::step] > 0, kept, factor)[0] > 0.4
        if scan.readout is not None and scan.readout.ceiling is not None:
            # A saturated ray has no weight, but it does tell that it met next to nothing.
            known |= projections <= threshold
    lit = ndimage.binary_fill_holes(backend.to_host(known.any(axis=0)))
    return Views(projections, geometry, known, xp.asarray(lit), threshold)


def air_threshold(backend: Backend, projections: Array) -> float:
    """Return the line integral under which a ray met nothing solid; infinity if none did."""
    values = sample(backend, projections, 50_000)
    darkest = np.percentile(values, 99.5)
    if darkest < values.max() / 20:
        # The part shades only a few pixels.
        darkest = values.max()
    if darkest <= 0:
        return math.inf
    typical = float(np.median(values[values > darkest / 10]))
    noise = noise_level(backend, projections, projections < typical / 10)
    return min(max(4 * noise, min(_HALO, _HALO_SHARE * typical)), typical / 8)
