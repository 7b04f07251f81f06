"""Each CPU kernel in a few lines of NumPy, in double precision."""

import numpy as np
import scipy.ndimage
import scipy.special

from mpf_gpu.backends.cpu.projector import sheet_depth
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.grid import axes_mm

NUDGE = 1.234e-4


def forward(volume, geometry, grid, sheets=True):
    """Separable rectangular footprints. Without `sheets`, each column has its own stretch."""
    (rows, cols), (row0, col0) = geometry.detector_shape, centre_px(geometry)
    z, y, x = (axis / grid.voxel_mm for axis in axes_mm(grid))
    y, x = (axis.ravel() for axis in np.meshgrid(y, x, indexing="ij"))
    source = geometry.source_object_mm / grid.voxel_mm
    focus = geometry.source_detector_mm / geometry.pixel_mm
    faces = np.append(z - 0.5, z[-1] + 0.5)
    running = np.cumsum(np.insert(volume.reshape(len(z), -1), 0, 0, axis=0), axis=0, dtype=float)
    views = []
    for angle in np.radians(geometry.angles_deg):
        cos, sin = np.cos(angle), np.sin(angle)
        depth = source + y * cos - x * sin
        facing = np.maximum(abs(x - source * sin), abs(y + source * cos))
        middle, width = col0 + focus * (x * cos + y * sin) / depth, focus * facing / depth**2
        across = np.diff(
            np.clip((np.arange(cols + 1) - 0.5 - middle[:, None]) / width[:, None], -0.5, 0.5)
        )
        shared = source + sheet_middles(x, y, cos, sin, sheet_depth(geometry)) if sheets else depth
        edges = np.outer(shared, np.arange(rows + 1) - 0.5 - row0) / focus
        along = np.diff(
            [np.interp(e, faces, sums) for e, sums in zip(edges, running.T, strict=True)]
        )
        views.append(along.T @ (across * (grid.voxel_mm * (focus / depth) ** 2)[:, None]))
    v, u = np.ogrid[:rows, :cols]
    return np.array(views) * np.sqrt(1 + ((v - row0) ** 2 + (u - col0) ** 2) / focus**2)


def sheet_middles(x, y, cos, sin, most_depth):
    """For each column, how far beyond the axis the middle of its sheet lies."""
    deep, side, step, drift = (
        (y, x, cos, -sin) if abs(cos) + NUDGE > abs(sin) else (x, y, -sin, cos)
    )
    thickness = int(np.clip(most_depth / abs(step) + NUDGE, 1, 4))
    whole = np.floor(deep + 0.25 + NUDGE)
    sheet = (whole + np.floor(drift / step * side + 0.5 + NUDGE)) // thickness
    return step * (sheet * thickness + (thickness - 1) / 2 + deep - whole)


def filter_rows(projections, response):
    spectrum = np.fft.rfft(projections.astype(float), 2 * (len(response) - 1))
    return np.fft.irfft(spectrum * response)[..., : projections.shape[-1]]


def filter_slices(volume, response, plane):
    spectrum = np.fft.rfft2(volume.astype(float), plane)
    return np.fft.irfft2(spectrum * response, plane)[:, : volume.shape[1], : volume.shape[2]]


def resample(volume, index_map, shape, order, outside=0.0):
    return scipy.ndimage.affine_transform(
        volume.astype(float),
        index_map,
        output_shape=shape,
        order=order,
        mode="grid-constant",
        cval=outside,
    )


def distortion(pair, metal, solid, epsilon):
    rays = pair.forward(metal)
    ratio = pair.back(rays) / (pair.back(pair.forward(solid)) + epsilon)
    return np.where(pair.back(np.ones_like(rays)) > 0, np.clip(ratio, 0, 1), 1)


def softmax_weights(distortions, index_maps, shape, alpha):
    pairs = zip(distortions, index_maps, strict=True)
    moved = np.array([resample(image, index_map, shape, 1, 1.0) for image, index_map in pairs])
    return scipy.special.softmax(-alpha * moved, axis=0)


def mann_update(inputs, outputs, weights, beta, rho):
    """The new inputs, then what the kernel returns."""
    w, x = inputs.astype(float), outputs.astype(float)
    shares = 1 / (len(w) - 1) if weights is None else weights

    def mean(u):
        return ((shares * u[:-1]).sum(axis=0) + beta * u[-1]) / (1 + beta)

    miss = mean(2 * x - w) - x
    return w + 2 * rho * miss, mean(x), mean(miss**2).sum(), (mean(x) ** 2).sum()


def cg_step(x, direction, target, precision, residual, projected, weights):
    """The new x, residual and projected."""
    d, p = direction.astype(float), projected.astype(float)
    slope = np.vdot(weights * p, residual) + precision * np.vdot(d, target - x)
    step = slope / (np.vdot(weights * p, p) + precision * np.vdot(d, d))
    return x + step * d, residual - step * p, weights * (residual - step * p)


def assert_close(found, wanted, tolerance):
    """No value is further off than `tolerance` times the largest."""
    assert found.shape == wanted.shape
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * abs(wanted).max() + 1e-30)


def noise(seed, *shape):
    """Uniform float32 numbers from 0 to 1."""
    return np.random.default_rng(seed).random(shape, np.float32)
