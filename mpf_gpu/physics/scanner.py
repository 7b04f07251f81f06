"""The numbers that describe the scanner, and the misfit of a volume under them.

View v of a scan should show blur_v(P) + stray (see `beam`, `blur` and `stray`). The stray signal
is taken off the measurement beforehand, which leaves a target, and a ray's miss is

    e = √W log((blur_v(P) + FLOOR) / target),    softened to e / (1 + (e / OUTLIER)²)^¼

Each row that shows air may have a gain of its own, which is taken out of e. So no error in the
level of air, and no stripe of the detector's readout, reaches the volume.

The misfit is ½ eᵀ F e, where F is the ramp filter along the detector's rows. Any F that is
positive definite has the same answer for consistent data. This one makes the Hessian nearly
diagonal, as in an FDK, so that a plain gradient step mends coarse and fine errors alike.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats
from mpf_gpu.physics import stray
from mpf_gpu.physics.beam import USUAL_SPECTRUM, Materials
from mpf_gpu.physics.noise import FLOOR

OUTLIER = 4.0
"""Beyond this many standard deviations, a miss counts by its size and not by its square."""


@dataclass(frozen=True)
class Acquisition:
    """What is fitted for one scan.

    Attributes:
        spectrum: The share of the signal at each of `beam.ENERGIES_KEV`.
        blur: The variance of the blur that the voxels don't already give, in pixels².
        stray: The strength of each of `stray.NAMES`.
    """

    spectrum: tuple[float, ...] = USUAL_SPECTRUM
    blur: float = 0.0
    stray: tuple[float, ...] = (0.0,) * len(stray.NAMES)


@dataclass(frozen=True)
class Scanner:
    """The materials, and an acquisition for each scan."""

    materials: Materials
    acquisitions: tuple[Acquisition, ...]

    def spectrum_table(self, scan: int) -> Floats:
        """Return w, f_low and f_high for a scan, `[3, energy]`."""
        return np.vstack([self.acquisitions[scan].spectrum, self.materials.attenuation()])

    def plain(self) -> dict[str, Any]:
        """Return values that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> "Scanner":
        """Undo `plain`."""
        materials = Materials(**{name: tuple(v) for name, v in values["materials"].items()})
        scans = values["acquisitions"]
        return cls(
            materials,
            tuple(Acquisition(tuple(s["spectrum"]), s["blur"], tuple(s["stray"])) for s in scans),
        )


@dataclass(frozen=True, eq=False)
class Views:
    """Some views as the misfit needs them, on the device.

    Attributes:
        target, root_weights: `[view, row, col]`.
        open_rows: 1 for a row that shows air, and else 0, `[view, row, 1]`.
        taps: `[view, 2, tap]`, down the columns and along the rows.
        spectrum: A `Scanner.spectrum_table`.
    """

    target: Array
    root_weights: Array
    open_rows: Array
    taps: Array
    spectrum: Array


def misses(
    backend: Backend, views: Views, low: Array, high: Array, outlier: float = OUTLIER
) -> tuple[Array, Array]:
    """Return the softened misses of the line integrals `low` and `high`, and their gain.

    The gain is the change of a miss with the blurred transmission, the softening held fixed.
    `low` and `high` are overwritten with -∂P/∂a and -∂P/∂b.
    """
    residual, gain = backend.ray_residuals(
        low, high, views.target, views.root_weights, views.spectrum, views.taps, FLOOR, outlier
    )
    backend.remove_row_gains(residual, views.root_weights, views.open_rows)
    return residual, gain


def misfit_gradient(
    backend: Backend,
    views: Views,
    ramp: Floats,
    found: tuple[Array, Array],
    low: Array,
    high: Array,
) -> None:
    """Turn `low` and `high`, as `misses` left them, into the misfit's gradient for each ray.

    `found` is what `misses` returned, and `ramp` the response of F. With less blur in the taps of
    `views` than the misses had, F also sharpens.
    """
    residual, gain = found
    filtered = backend.filter_rows(residual, ramp)
    backend.remove_row_gains(filtered, views.root_weights, views.open_rows)
    backend.ray_gradients(filtered, gain, views.taps, low, high)
