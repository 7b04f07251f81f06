"""How to show a result at first sight: its grey levels, and the place that matters most."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mpf_gpu.backends import select_backend
from mpf_gpu.core import Array, Floats, Grid
from mpf_gpu.report.stacks import coarse_stack
from mpf_gpu.segmentation.levels import matrix_attenuation

# One byte holds both the matrix's faint detail and the metal: even steps from _FLOOR to _KNEE times
# the matrix's attenuation, and then steps of a constant ratio.
_FLOOR, _KNEE, _KNEE_CODE = -0.2, 2.0, 209
_METAL = 3.0


@dataclass(frozen=True)
class Display:
    """The matrix's and the highest attenuation in 1/mm, and the (z, y, x) to cut through."""

    matrix_mu: float
    highest: float
    focus_mm: tuple[float, ...]

    @property
    def window(self) -> tuple[float, float]:
        """The attenuations to show as black and as white."""
        return 0.0, 1.8 * self.matrix_mu

    @property
    def levels(self) -> Floats:
        """The attenuation that each of the 256 codes stands for."""
        even = np.linspace(_FLOOR * self.matrix_mu, _KNEE * self.matrix_mu, _KNEE_CODE + 1)
        return np.append(even, np.geomspace(even[-1], self.highest, 256 - _KNEE_CODE)[1:])

    def encode(self, attenuation: Array) -> Array:
        """Return the nearest codes."""
        relative = np.nan_to_num(attenuation / np.float32(self.matrix_mu))
        codes = (np.clip(relative, _FLOOR, _KNEE) - _FLOOR) * (_KNEE_CODE / (_KNEE - _FLOOR))
        per_e = (255 - _KNEE_CODE) / math.log(self.highest / (_KNEE * self.matrix_mu))
        codes += np.log(np.maximum(relative / _KNEE, 1)) * per_e
        return np.minimum(codes + 0.5, 255).astype(np.uint8)


def choose_display(volume: Array, grid: Grid) -> Display:
    """Choose grey levels that suit the matrix, and a cut through the metal."""
    small = coarse_stack(volume, grid, 2_000_000)
    values = np.nan_to_num(small.samples, copy=False)
    matrix_mu = _solid_level(values, min(small.step_mm))
    metal = np.maximum(values - _METAL * matrix_mu, 0)
    shown = metal if metal.any() else values > matrix_mu / 2
    places = [_thickest(shown, axis) for axis in range(3)]
    focus_mm = np.array(small.first_mm) + np.array(places) * small.step_mm
    return Display(
        matrix_mu, max(float(values.max()), _METAL * matrix_mu), tuple(focus_mm.tolist())
    )


def _solid_level(values: Array, voxel_mm: float) -> float:
    commonest = matrix_attenuation(select_backend("cpu"), values, voxel_mm) or 1.0
    # In a lattice or a foam the commonest level is a blur, at which solid walls would glare.
    light = values[(values > commonest / 2) & (values < 5 * commonest)]
    return max(commonest, 0.8 * float(np.quantile(light, 0.95))) if light.size else commonest


def _thickest(amounts: Array, axis: int) -> int:
    sums = amounts.sum(axis=tuple({0, 1, 2} - {axis})).astype(float)
    # Smoothing finds the middle of a pin, along which every slice holds as much.
    smooth = gaussian_filter1d(sums, len(sums) / 25, mode="constant")
    return int(smooth.argmax()) if sums.any() else len(sums) // 2
