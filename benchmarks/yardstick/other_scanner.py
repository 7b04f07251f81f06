"""A second scanner, whose faults follow other laws than the standard one's.

A method that does well on the standard scanner alone has learnt that scanner's formulas. This one
has a softer beam, a wider cone and the other sense of rotation; a focal spot with two humps; an
exponential blur and a power-law glare, which lose light at the detector's edges; scatter that is
narrower and grows faster with thickness; lag with two time constants; and an axis that runs out.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from benchmarks.yardstick.materials import MU
from benchmarks.yardstick.pieces import Assembly, rod
from benchmarks.yardstick.setups import Setup, draw_pose
from benchmarks.yardstick.tracing import Scene, bin_rays
from mpf_gpu.simulate.arrays import Counts, Floats, Singles
from mpf_gpu.simulate.detector import Faults, digitise

FAULTS = Faults(
    blur=0.9,
    glare=0.09,
    scatter=0.08,
    drift=0.03,
    lag=0.025,
    gain=0.002,
    askew=3.0,
    scale=0.004,
    wobble=0.3,
    tube=1.0,
    holder=1.0,
)
_PHOTONS, _AIR_COUNTS, _READ_NOISE = 30_000, 42_000, 7.0
# The energy of each bin of `MU`, to about 1 keV.
_KEV = np.array([28, 34, 41, 50, 58, 66, 76, 89, 107, 130, 160])
# Each of the lag's two traps: its share of the lag, and how much of it empties in a view.
_TRAPS = ((0.6, 0.7), (0.4, 0.06))


def plan_scans(size: int, rng: np.random.Generator) -> list[Setup]:
    """Return three setups, as an operator would state them: one upright and two tipped."""
    n, poses = 896 / size, [((0, 0, 0), (0, 0, 0)), draw_pose(rng), draw_pose(rng)]
    shape = round(1000 / n), round(940 / n), round(1000 / n)
    return [
        Setup(330.0, magnification, *shape, *pose, 0.2 * n, start_deg=17, sweep_deg=-360)
        for magnification, pose in zip((2.95, 2.6, 2.6), poses, strict=True)
    ]


def make_holder(top_mm: float) -> Assembly:
    """Return an upturned plastic cup."""
    return (
        rod("pp", "z", (1, -2), (top_mm - 30, top_mm), 11),
        rod("air", "z", (1, -2), (top_mm - 30, top_mm - 0.8), 10.3, "pp"),
    )


def record_scan(
    part: Assembly,
    holder: Assembly,
    setup: Setup,
    faults: Faults,
    dose: float,
    rng: np.random.Generator,
) -> Iterator[Counts]:
    """Yield the flat, the dark and each view."""
    scene, shape = Scene(part, holder, setup), (setup.rows, setup.cols)
    spectrum = _spectrum(190, "brass", 0.5) if faults.tube else _spectrum(140, "al", 4)
    optics = _Optics(shape, faults)
    # The anode's heel dims one end of the detector.
    beam = dose * _PHOTONS * np.linspace(0.88, 1, setup.rows)[:, None] * np.ones(shape)
    gain = _AIR_COUNTS / _PHOTONS / max(dose, 1) * rng.normal(1, 0.015, shape)
    gain *= rng.normal(1, 0.01, setup.cols)
    dark = 900 + rng.normal(0, 25, setup.cols) + rng.normal(0, 8, shape)
    air = optics.spread_light(rng.poisson(32 * beam) / 32)
    yield from (digitise(gain * air + dark), digitise(dark))
    gain *= rng.normal(1, faults.gain, shape) * rng.normal(1, faults.gain / 3, setup.cols)
    gain *= rng.random(shape) > faults.gain / 10
    traps, flicker, phase = [air] * len(_TRAPS), 0.0, rng.uniform(0, 2 * np.pi)
    for view in range(setup.views):
        time = view / setup.views
        warmth = 1 - np.exp(-3 * time)
        shift = faults.wobble * np.array([warmth - 0.7, 0.6 * np.sin(4 * np.pi * time + phase)])
        fine = scene.transmission(*setup.fan(view, shift), MU, spectrum)
        primary = optics.blur_by_spot(fine)
        flicker = 0.8 * flicker + rng.normal(0, 0.08)
        photons = (
            (1 + faults.drift * (warmth + flicker)) * beam * (primary + optics.scatter(primary))
        )
        light = optics.spread_light(rng.poisson(photons.clip(0)))
        held = sum(share * trap for (share, _), trap in zip(_TRAPS, traps, strict=True))
        signal = gain * (light + faults.lag * (held - light))
        yield digitise(signal + dark + rng.normal(0, _READ_NOISE, shape))
        traps = [t + rate * (light - t) for (_, rate), t in zip(_TRAPS, traps, strict=True)]


def _spectrum(kv: float, material: str, filter_mm: float) -> Floats:
    """Return Kramers' law behind a filter, as a thin screen detects it. Solder stands for that."""
    emitted = np.maximum(kv - _KEV, 0) * np.gradient(_KEV)
    detected = emitted * np.exp(-filter_mm * MU[material]) * -np.expm1(-0.5 * MU["solder"])
    return detected / detected.sum()


class _Optics:
    """The ways in which the signal of one pixel reaches others."""

    def __init__(self, shape: tuple[int, int], faults: Faults) -> None:
        self._shape, self._faults = shape, faults
        self._padded = [fft.next_fast_len(2 * n, real=True) for n in shape]
        rows, cols = self._padded
        omega = 2 * np.pi * np.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(cols))
        # The screen's exp(-r / s) has a variance of 3 s² on each axis: two thirds of the blur's.
        core = (1 + 2 / 9 * (faults.blur * omega) ** 2) ** -1.5
        tail = np.exp(-0.03 * shape[1] * omega)
        self._light = (core * (1 + faults.glare * (tail - 1))).astype(np.float32)
        self._scatter = ((1 + (0.08 * shape[1] * omega) ** 2) ** -1.5).astype(np.float32)

    def blur_by_spot(self, fine: Singles) -> Floats:
        """Return pixels from 2 x 2 rays. The spot is wider along a row than across it."""
        at = np.arange(-4, 5)
        for axis, reach in enumerate((0.8 * self._faults.blur, 1.3 * self._faults.blur)):
            humps = np.maximum(1 - np.abs(np.abs(at) - reach), 0)
            fine = ndimage.correlate1d(fine, humps / humps.sum(), axis, mode="nearest")
        return bin_rays(fine)

    def scatter(self, primary: Floats) -> Floats:
        """Return the scatter, in units of the open beam."""
        depth = -np.log(primary.clip(1e-9, 1))
        source = primary**0.85 * depth**1.2
        return self._faults.scatter * self._convolve(source, self._scatter)

    def spread_light(self, photons: Floats) -> Floats:
        """Return the screen's light, after its blur and its glare."""
        return self._convolve(photons, self._light)

    def _convolve(self, image: Floats, response: Singles) -> Floats:
        spectrum = fft.rfft2(image.astype(np.float32), self._padded) * response
        return fft.irfft2(spectrum, self._padded)[: self._shape[0], : self._shape[1]].astype(float)
