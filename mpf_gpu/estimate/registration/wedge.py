"""Give two looks the same blind spots.

A circular scan misses the frequencies near its axis, so it smears and tilts the faces that lie
almost level, and its streaks gather there too. With both scans' cones of frequencies taken out of
both volumes, what is left was measured by both.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from mpf_gpu.estimate.registration.field import Field
from mpf_gpu.estimate.registration.look import Look
from mpf_gpu.geometry.checks import Floats

# In cycles a voxel. Slower shading stays, so that levels keep their meaning.
_SHADING = 0.03
W = dict(lo=0.35, hi=2, dim=1)


def alike(fixed: Look, moving: Look, move: Floats) -> tuple[Look, Look]:
    """Both looks without either's blind cone, and with their metal on a log scale."""
    z = np.array([0.0, 0.0, 1.0])
    return (
        _without(fixed, [(z, fixed.cone), (move[2, :3], moving.cone)]),
        _without(moving, [(z, moving.cone), (move[:, 2], fixed.cone)]),
    )


def _without(look: Look, cones: list[tuple[Floats, float]]) -> Look:
    values, shape = look.value.values, look.value.grid.shape
    spectrum = fft.rfftn(
        np.minimum(values, 1) + np.float32(0.7) * np.log(np.maximum(values, 1))
        if W["dim"]
        else values
    )
    kz, ky = (fft.fftfreq(n).astype(np.float32) for n in shape[:2])
    kx = fft.rfftfreq(shape[2]).astype(np.float32)
    for start in range(0, len(kz), 16):
        z, y = kz[start : start + 16, None, None], ky[:, None]
        square = z * z + (y * y + kx * kx + np.float32(1e-12))
        quick = square / (square + np.float32(_SHADING**2))
        for axis, cone in cones:
            ax, ay, az = axis.tolist()
            sine = np.sqrt(np.maximum(1 - np.square(az * z + (ay * y + ax * kx)) / square, 0))
            blind = np.clip((W["hi"] * cone - sine) / ((W["hi"] - W["lo"]) * cone), 0, 1)
            spectrum[start : start + 16] *= 1 - blind * blind * (3 - 2 * blind) * quick
    return replace(look, value=Field(fft.irfftn(spectrum, shape), look.value.grid))
