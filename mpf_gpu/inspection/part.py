"""What a volume holds by design: its materials, the air around and within it, and its inserts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.core import Array, Grid
from mpf_gpu.core.grid import crop_grid
from mpf_gpu.operators.filters import binomial_blur, bounding_box, dilate
from mpf_gpu.segmentation.levels import (
    material_attenuations,
    matrix_attenuation,
    noise_level,
    solid_attenuation,
)

METAL = 2.5
"""What attenuates this many times as much as the matrix is called metal."""
# A volume alone can't tell a defect from a feature of the design, so size decides. These are
# diameters, as fractions of that of a ball of the part's volume, and their least in voxels.
_LARGEST_PORE, _LARGEST_INCLUSION = (0.15, 12.0), (0.045, 4.5)
# The volume is smoothed once for each of these that its noise, over the matrix, exceeds.
_NOISY = (0.015, 0.06, 0.12, 0.2)
_USUAL_BLUR, _BLUR_RANGE = 0.7, (0.5, 3.0)
_MARGIN = 5
# A seal or a plug may be this small a fraction of the part, and must not be taken for air.
_LEAST_MATERIAL = 0.003


@dataclass(frozen=True, eq=False)
class Part:
    """A box around the part, in NumPy. Lengths are in voxels, and attenuations in 1/mm.

    Attributes:
        values, smooth: The volume, and the same with less noise.
        materials: The attenuation of each material that is not metal, rising.
        outside: The air around the part.
        closed: The air within it.
        cavities: The regions of `closed` that are too large for pores.
        inserts: The regions of metal that are too large for inclusions.
        blur: The standard deviation of the blur of `smooth`.
    """

    grid: Grid
    values: Array
    smooth: Array
    matrix_mu: float
    materials: list[float]
    outside: Array
    closed: Array
    cavities: Array
    inserts: Array
    blur: float
    largest_pore: float
    largest_inclusion: float

    @property
    def air_below(self) -> float:
        """Midway between air and the lightest material."""
        return self.materials[0] / 2

    @property
    def skin(self) -> int:
        """How deep the blur of a surface reaches."""
        return max(round(2.4 * self.blur), 2)

    def widen(self, mask: Array) -> Array:
        """Return the mask with its skin, which is about as thick in every direction."""
        for step in range(self.skin):
            mask = dilate(mask, corners=step % 3 == 1)
        return mask


def ball_volume(diameter: float) -> float:
    """Return the volume of a sphere."""
    return math.pi / 6 * diameter**3


def segment_part(volume: Array, grid: Grid) -> Part | None:
    """Divide a NumPy volume into air, material and inserts; `None` if it shows nothing."""
    host, volume = CpuBackend(), np.asarray(volume, np.float32)
    if not np.isfinite(volume.sum()):
        volume = np.nan_to_num(volume, posinf=0, neginf=0)
    if min(volume.shape) < 3 or (level := matrix_attenuation(host, volume, grid.voxel_mm)) <= 0:
        return None
    if (box := bounding_box(host, volume > level / 4, _MARGIN)) is None:
        return None
    values = np.ascontiguousarray(volume[box])
    level = solid_attenuation(host, values, level)
    noise = noise_level(host, values, values > level / 2) / level
    smooth = _smooth(values, METAL * level, sum(noise > limit for limit in _NOISY))
    materials = material_attenuations(host, values, level, METAL * level, _LEAST_MATERIAL)
    air = smooth < materials[0] / 2
    labels, sizes = label_regions(air)
    sizes[on_faces(labels)] = 0
    closed = (sizes > 0)[labels]
    outside = air & ~closed
    width = math.cbrt(6 / math.pi * (air.size - np.count_nonzero(air)))
    pore, inclusion = (max(f * width, least) for f, least in (_LARGEST_PORE, _LARGEST_INCLUSION))
    cavities = (sizes > ball_volume(pore))[labels]
    labels, sizes = label_regions(smooth > METAL * level)
    # Blur makes a bright speck look wider than it is, at so low a threshold.
    inserts = (sizes > ball_volume(inclusion + 2))[labels]
    blur = _edge_blur(smooth, dilate(outside), level)
    masks = outside, closed, cavities, inserts
    return Part(
        crop_grid(grid, box), values, smooth, level, materials, *masks, blur, pore, inclusion
    )


def label_regions(mask: Array) -> tuple[Array, Array]:
    """Return the labels of a mask's connected regions, and each one's size. That of 0 is 0."""
    labels, count = ndimage.label(mask)
    return labels, np.bincount(labels[mask], minlength=count + 1)


def on_faces(labels: Array) -> Array:
    """Return the labels that reach the faces of their box."""
    return np.concatenate([labels.take([0, -1], axis).ravel() for axis in range(3)])


def _smooth(values: Array, metal_above: float, passes: int) -> Array:
    """Blur all but the metal, which would spread over the defects beside it."""
    if not passes:
        return values
    light = np.minimum(values, np.float32(metal_above))
    smooth = binomial_blur(light, passes)
    np.copyto(smooth, values, where=values > metal_above)
    return smooth


def _edge_blur(smooth: Array, edge: Array, level: float) -> float:
    """Return the σ of the Gaussian that gives the part's outer surface its slope."""
    inner = (slice(1, -1),) * 3
    at = np.argwhere(edge[inner] & (np.abs(smooth[inner] - level / 2) < 0.3 * level)) + 1
    at = at[:: len(at) // 5000 + 1]
    if not len(at):
        return _USUAL_BLUR
    rises = [smooth[tuple((at + e).T)] - smooth[tuple((at - e).T)] for e in np.eye(3, dtype=int)]
    slope = np.linalg.norm(rises, axis=0) / (2 * level) + 1e-9
    density = np.exp(-(special.ndtri(smooth[tuple(at.T)] / level) ** 2) / 2) / math.sqrt(math.tau)
    # A central difference adds a third of a voxel² of its own.
    variance = max(float(np.median(density / slope)) ** 2 - 1 / 3, 0.0)
    return float(np.clip(math.sqrt(variance), *_BLUR_RANGE))
