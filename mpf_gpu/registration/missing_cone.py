"""Take the same missing frequencies out of two volumes.

A circular scan misses the frequencies near its axis, so it smears and tilts the faces that lie
almost level, and its streaks gather there too. With both scans' cones of frequencies taken out of
both volumes, what is left was measured by both.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from mpf_gpu.core import Floats
from mpf_gpu.registration.coarse import CoarseVolume
from mpf_gpu.registration.field import Field
from mpf_gpu.registration.transforms import scale_of

# In cycles a voxel. Slower shading stays, so that levels keep their meaning.
_SHADING = 0.03
# In widths of the cone: the filter eases from nothing to everything, since a cliff would ring.
_SHUT, _OPEN = 0.5, 2.2
_PLANES_AT_ONCE = 16


def remove_missing_cones(volumes: Sequence[CoarseVolume], transform: Floats) -> list[CoarseVolume]:
    """Return the two volumes without the cone that either scan missed, and equally blurred."""
    (fixed, moving), z = volumes, np.array([0.0, 0.0, 1.0])
    rotation = transform[:, :3] / scale_of(transform)
    return [
        _without(fixed, [(z, fixed.cone), (rotation[2], moving.cone)], moving.blur_mm2),
        _without(moving, [(z, moving.cone), (rotation[:, 2], fixed.cone)], fixed.blur_mm2),
    ]


def _without(
    volume: CoarseVolume, cones: list[tuple[Floats, float]], blur_mm2: float
) -> CoarseVolume:
    grid, spectrum = volume.value.grid, fft.rfftn(volume.value.values)
    kz, ky = (fft.fftfreq(n).astype(np.float32) for n in grid.shape[:2])
    kx = fft.rfftfreq(grid.shape[2]).astype(np.float32)
    # Blur shrinks a bore or a pin, and a difference in that would pass for a scale.
    fading = 2 * np.pi**2 * max(blur_mm2 - volume.blur_mm2, 0) / grid.voxel_mm**2
    for start in range(0, len(kz), _PLANES_AT_ONCE):
        planes = slice(start, start + _PLANES_AT_ONCE)
        z, y = kz[planes, None, None], ky[:, None]
        square = z * z + (y * y + kx * kx + np.float32(1e-12))
        quick = square / (square + np.float32(_SHADING**2))
        spectrum[planes] *= np.exp(square * np.float32(-fading))
        for axis, cone in cones:
            ax, ay, az = axis.tolist()
            sine = np.sqrt(np.maximum(1 - np.square(az * z + (ay * y + ax * kx)) / square, 0))
            blind = np.clip((_OPEN * cone - sine) / ((_OPEN - _SHUT) * cone), 0, 1)
            spectrum[planes] *= 1 - blind * blind * (3 - 2 * blind) * quick
    return replace(volume, value=Field(fft.irfftn(spectrum, grid.shape, overwrite_x=True), grid))
