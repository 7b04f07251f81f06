"""Each CPU kernel in a few lines of NumPy, in double precision."""

import numpy as np
import scipy.ndimage
import scipy.special

from mpf_gpu.core.geometry import view_vectors

SHEET_UNIT, NUDGE = 2**22, 517.37
AXIS_BIAS = (1.000123, 1, 0.999877)


def views_in_voxels(geometry, grid):
    """For each view: the source, the ray to pixel (0, 0), a column's step and a row's."""
    source, first, col_step, row_step = view_vectors(geometry)
    vectors = (source - grid.origin_mm, first - source, col_step, row_step)
    return np.stack(vectors, axis=1) / grid.voxel_mm


def forward(volume, geometry, grid, sheets=True):
    """Separable rectangular footprints. Without `sheets`, each column has its own stretch."""
    (rows, cols), (nz, ny, nx) = geometry.detector_shape, grid.shape
    places = np.indices((ny, nx))[::-1].reshape(2, -1).T
    running = np.cumsum(np.insert(volume.reshape(nz, -1), 0, 0, axis=0), axis=0, dtype=float)
    views = []
    for source, first, col_step, row_step in views_in_voxels(geometry, grid):
        pitch = np.hypot(*col_step[:2])
        across = col_step[:2] / pitch
        ahead = first[:2] - (first[:2] @ across) * across
        distance = np.hypot(*ahead)
        ahead /= distance
        rays = places - source[:2]
        depth, facing = rays @ ahead, abs(rays).max(axis=1)
        middle = (distance * (rays @ across) / depth - first[:2] @ across) / pitch
        width = distance / pitch * facing / depth**2
        shares = np.diff(
            np.clip((np.arange(cols + 1) - 0.5 - middle[:, None]) / width[:, None], -0.5, 0.5)
        )
        slopes = (first[2] + (np.arange(rows + 1) - 0.5) * row_step[2]) / distance
        shared = sheet_middles(rays, ahead, abs(slopes).max()) if sheets else depth
        edges, faces = source[2] + np.outer(shared, slopes), np.arange(nz + 1) - 0.5
        along = np.diff(
            [np.interp(e, faces, sums) for e, sums in zip(edges, running.T, strict=True)]
        )
        gains = grid.voxel_mm * distance / (pitch * row_step[2] * depth**2)
        row, col = np.indices((rows, cols))[..., None]
        lengths = np.linalg.norm(first + col * col_step + row * row_step, axis=-1)
        views.append(along.T @ (shares * gains[:, None]) * lengths)
    return np.array(views)


def sheet_middles(rays, ahead, steepest):
    """For each column, the depth of the middle of its sheet."""
    thickness = np.clip(0.6 / steepest, 0.7, 6)
    phase = 2 * abs(ahead.prod())
    sheet = ((rays @ np.rint(ahead / thickness * SHEET_UNIT) + NUDGE) / SHEET_UNIT - phase) // 1
    return (sheet + 0.5 + phase) * thickness


def joseph(volume, geometry, grid):
    """One linear sample in each plane ahead of the source, across the ray's leading axis."""
    row, col = np.indices(geometry.detector_shape)[..., None]
    planes, views = np.arange(max(grid.shape)), []
    for source, first, col_step, row_step in views_in_voxels(geometry, grid):
        rays = first + col * col_step + row * row_step
        axis = (abs(rays) * AXIS_BIAS).argmax(axis=-1)[..., None]
        lead = np.take_along_axis(rays, axis, -1)
        along = (planes - source[axis]) / lead
        points = np.moveaxis(source + along[..., None] * rays[:, :, None], -1, 0)[::-1]
        samples = scipy.ndimage.map_coordinates(volume, points, float, 1, "grid-constant")
        step = grid.voxel_mm * np.linalg.norm(rays, axis=-1) / abs(lead[..., 0])
        views.append(step * (samples * (along > 0)).sum(axis=-1))
    return np.array(views)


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
