"""The matrix's attenuation and the noise, from which every threshold follows."""

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats
from mpf_gpu.operators.filters import blur, dilate, erode, halve
from mpf_gpu.operators.sampling import sample

_BINS_PER_E = 40
# Foam and tape are both see-through and light beside the part that they hold.
_SEE_THROUGH, _LIGHT = 0.2, 0.3
# Of a solid material's voxels, more than this share have no other beside them.
_SOLID = 0.1


def noise_level(backend: Backend, array: Array, where: Array | None = None) -> float:
    """Estimate the noise's standard deviation, from the finest detail of a few planes."""
    planes = slice(None, None, max(len(array) // 16, 1))
    a = array[planes]
    detail = a[:, 1:, 1:] - a[:, :-1, 1:] - a[:, 1:, :-1] + a[:, :-1, :-1]
    if where is not None:
        detail = detail[where[planes, 1:, 1:]]
    if not detail.size:
        return 0.0
    return float(np.median(np.abs(sample(backend, detail, 50_000)))) / (2 * 0.6745)


def matrix_attenuation(backend: Backend, volume: Array, voxel_mm: float) -> float:
    """Return the attenuation of the part's main material; 0 if there is none."""
    brightest = float(volume.max())
    if brightest <= 0:
        return 0.0
    noise = noise_level(backend, volume, volume != 0)
    while True:
        values = sample(backend, volume)
        values = values[values > max(2 * noise, 1e-4 * brightest)]
        # Noise that rivals the matrix hides its peak.
        if min(volume.shape) < 24 or (values.size and noise < 0.12 * np.median(values)):
            break
        volume, voxel_mm, noise = halve(volume), 2 * voxel_mm, noise / 2.5
    if not values.size:
        return brightest
    levels, shares = _peaks(values)
    volumes_mm3 = shares * volume.size * voxel_mm**3 * values.size / sample(backend, volume).size
    masses = levels * volumes_mm3
    fixture = (levels * np.cbrt(volumes_mm3) < _SEE_THROUGH) & (masses < _LIGHT * masses.max())
    return float(levels[np.argmax(np.where(fixture, 0, shares))])


def solid_attenuation(backend: Backend, volume: Array, level: float) -> float:
    """Return `level`, raised if it is that of walls thinner than the blur, such as an infill's.

    Those look fainter than what they are made of, so that the thick walls would pass for metal.
    """
    near = (volume > 0.7 * level) & (volume < 1.4 * level)
    if int(erode(near).sum()) >= _SOLID * int(near.sum()):
        return level
    values = sample(backend, volume[volume > level / 2])
    return float(np.clip(np.percentile(values, 82), level, 4 * level))


def material_attenuations(
    backend: Backend, volume: Array, matrix_mu: float, most: float, least_share: float = 0.02
) -> list[float]:
    """Return the matrix's attenuation and those of the other materials under `most`, rising."""
    smooth = blur(volume)
    values, beside = sample(backend, smooth, 50_000), sample(backend, dilate(smooth), 50_000)
    # Edges would fill the gaps between the peaks.
    values = values[
        (values > matrix_mu / 4) & (values < most) & (beside - values < 0.06 * matrix_mu)
    ]
    levels, shares = _peaks(values) if values.size else (values, values)
    others = (shares > least_share) & (np.abs(np.log(levels / matrix_mu)) > 0.15)
    return sorted([matrix_mu, *levels[others].tolist()])


def _peaks(values: Floats) -> tuple[Floats, Floats]:
    """Return the attenuations at which values gather, and the fraction of the values near each."""
    logs = np.log(values)
    edges = np.arange(logs.min() - 0.5, logs.max() + 0.5, 1 / _BINS_PER_E)
    density = ndimage.gaussian_filter1d(np.histogram(logs, edges)[0].astype(float), 3.0)
    tops = np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:])) + 1
    found = [top for top in tops if max(map(_dip, (density[top:], density[top::-1]))) < 0.7]
    near = [values[np.abs(logs - edges[peak]) < 0.2] for peak in found]
    return np.array([np.median(n) for n in near]), np.array([n.size / values.size for n in near])


def _dip(density: Floats) -> float:
    """Return how low the way from a peak to any higher one goes, against that peak."""
    higher = np.flatnonzero(density > density[0])
    return float(density[: higher[0]].min() / density[0]) if higher.size else 0.0
