"""The polychromatic beam: how much of it passes through the two channels of a volume.

The channel `low` holds the light materials, and `high` the metal's excess over them. With line
integrals a and b through the two, a ray transmits

    P = Σ_E w(E) exp(-a f_low(E) - b f_high(E))
    f(E) = scale (p (E / 76 keV)^-2.85 + (1 - p) (E / 76 keV)^-0.33)

where p is the photoelectric share of the attenuation, and the rest is Compton scattering. Only the
ratios of the energies matter, so the same five serve at any tube voltage.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from mpf_gpu.core import Floats

ENERGIES_KEV = np.array([36.0, 50.0, 68.0, 95.0, 135.0])
PHOTOELECTRIC, COMPTON = (ENERGIES_KEV / 76) ** -2.85, (ENERGIES_KEV / 76) ** -0.33
USUAL_SPECTRUM = (0.1, 0.25, 0.3, 0.23, 0.12)


@dataclass(frozen=True)
class Materials:
    """The p and the scale of `low` and of `high`. All scans share them."""

    photoelectric: tuple[float, float] = (0.0, 0.7)
    scale: tuple[float, float] = (1.0, 1.0)

    def shapes(self) -> Floats:
        """Return f before its scale, `[channel, energy]`."""
        p = np.array(self.photoelectric)[:, None]
        return np.asarray(p * PHOTOELECTRIC + (1 - p) * COMPTON, np.float64)

    def attenuation(self) -> Floats:
        """Return f, `[channel, energy]`."""
        return np.asarray(np.array(self.scale)[:, None] * self.shapes(), np.float64)


def in_measured_units(
    materials: Materials, spectrum: tuple[float, ...], low: float, high: float
) -> tuple[Materials, Floats]:
    """Choose the scales so that a typical ray, with these line integrals, has -log P = a + b.

    A channel's scale trades exactly against its grey values. This choice keeps those where an FDK
    of the same scan has them. Returns the materials, and the factor that each channel needs.
    """
    f, shares = materials.attenuation(), np.array(spectrum) / sum(spectrum)

    def gain(before: Floats, along: Floats, wanted: float) -> float:
        def miss(factor: float) -> float:
            return float(shares @ np.exp(-before - factor * along) - np.exp(-wanted))

        return float(optimize.brentq(miss, 0, wanted / along.min()))

    of_low = gain(0 * f[0], low * f[0], low)
    of_high = gain(of_low * low * f[0], high * f[1], low + high)
    scale = (materials.scale[0] * of_low, materials.scale[1] * of_high)
    return replace(materials, scale=scale), 1 / np.array([of_low, of_high])
