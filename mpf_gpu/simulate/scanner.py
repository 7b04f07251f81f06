"""Scan a part: a polychromatic beam, partial volume, scatter and Poisson noise."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from mpf_gpu.core import ConeBeam, Grid, Pose, Scan
from mpf_gpu.core.cone_beam import pixel_at_axis_mm
from mpf_gpu.simulate.arrays import Counts, Floats, Singles
from mpf_gpu.simulate.materials import MU, SPECTRUM, mean_attenuation
from mpf_gpu.simulate.rays import path_lengths
from mpf_gpu.simulate.solids import Part

_RAYS_AT_ONCE = 200_000


def fitting_geometry(part: Part, n: int, views: int | None = None) -> ConeBeam:
    """Return a full circle on n x n pixels that sees the whole part, however it is rotated.

    There is room to move the part by a tenth of its radius. Use `dataclasses.replace` for a
    shifted or rolled detector, or other angles.
    """
    radius, views = 1.1 * part.radius_mm, views or n
    return ConeBeam(
        source_object_mm=5 * radius,
        source_detector_mm=15 * radius,
        pixel_mm=2 * 15 * radius * math.tan(math.asin(1 / 5)) / n,
        detector_shape=(n, n),
        angles_deg=np.arange(views) * 360 / views,
    )


def fitting_grid(part: Part, n: int) -> Grid:
    """Return the cube of n voxels that goes with `fitting_geometry`."""
    return Grid((n, n, n), pixel_at_axis_mm(fitting_geometry(part, n)))


def simulate_scan(
    part: Part,
    geometry: ConeBeam,
    pose: Pose | None = None,
    *,
    air_counts: float | None = 40_000,
    seed: int = 0,
    polychromatic: bool = True,
    scatter: float = 0.01,
    fine: int = 2,
) -> Scan:
    """Return a scan that carries `geometry` and `pose` as given.

    `air_counts=None` leaves out the noise. With no noise or scatter, one energy and `fine=1` ray a
    pixel, the line integrals are exact.
    """
    seen = transmission(part, geometry, pose, polychromatic, scatter, fine)
    if air_counts is not None:
        counts = np.random.default_rng(seed).poisson(seen * air_counts)
        seen = (np.maximum(counts, 0.5) / air_counts).astype(np.float32)
    return Scan(-np.log(np.maximum(seen, 1e-30)), geometry, pose)


def simulate_counts(
    part: Part,
    geometry: ConeBeam,
    pose: Pose | None = None,
    *,
    air_counts: float = 40_000,
    dark_counts: int = 200,
    seed: int = 0,
    polychromatic: bool = True,
    scatter: float = 0.01,
) -> tuple[Counts, Counts, Counts]:
    """Return the views, the flat and the dark of a 16-bit detector of uneven gain."""
    rng = np.random.default_rng(seed)
    rows, cols = (np.linspace(-1, 1, n) ** 2 for n in geometry.detector_shape)
    flat = air_counts * (1 - 0.05 * np.add.outer(rows, cols))
    flat *= rng.normal(1, 0.01, flat.shape)
    views = rng.poisson(transmission(part, geometry, pose, polychromatic, scatter) * flat)

    def stored(counts: NDArray[np.float64] | NDArray[np.int64]) -> Counts:
        return np.minimum(np.round(counts) + dark_counts, 65535).astype(np.uint16)

    return stored(views), stored(flat), stored(np.zeros_like(flat))


def transmission(
    part: Part,
    geometry: ConeBeam,
    pose: Pose | None = None,
    polychromatic: bool = True,
    scatter: float = 0.0,
    fine: int = 2,
) -> Singles:
    """Return the fraction of the signal in air that each pixel gets, without noise."""
    views, rows, cols = geometry.projections_shape
    seen = np.empty((views, rows, cols), np.float32)
    down, across = (
        gaussian_filter1d(np.eye(n, dtype=np.float32), cols / 6, axis=0) for n in (rows, cols)
    )
    batch = max(1, _RAYS_AT_ONCE // (rows * cols * fine**2))
    for start in range(0, views, batch):
        some = replace(geometry, angles_deg=geometry.angles_deg[start : start + batch])
        lengths = path_lengths(part, some, pose or Pose(), fine)
        rays = attenuate(lengths, part, SPECTRUM if polychromatic else None)
        direct = sum(rays[:, i::fine, j::fine] for i, j in np.ndindex(fine, fine)) / fine**2
        seen[start : start + batch] = (direct + scatter * down @ direct @ across.T) / (1 + scatter)
    return seen


def attenuate(lengths: dict[str, Singles], part: Part, spectrum: Floats | None) -> Singles:
    """Return the transmission of rays with these path lengths. No `spectrum` means one energy."""
    mu = np.array([[mean_attenuation(m)] if spectrum is None else MU[m] for m in lengths])
    spectrum = np.ones(1) if spectrum is None else spectrum / spectrum.sum()
    depth = np.tensordot((-part.density * mu.T).astype(np.float32), list(lengths.values()), 1)
    # Denormal numbers are slow, and no detector counts them.
    np.exp(np.maximum(depth, -60, out=depth), out=depth)
    return np.asarray(np.tensordot(spectrum.astype(np.float32), depth, 1))
