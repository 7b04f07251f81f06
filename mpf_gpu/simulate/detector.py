"""A tube and a flat-panel detector with the faults of real ones."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, sparse

from mpf_gpu.simulate.arrays import Counts, Floats, Singles

PHOTONS, GAIN, DARK, READ_NOISE = 25_000, 2.0, 200, 4.0


@dataclass(frozen=True)
class Faults:
    """The size of each fault of a scanner. Zero leaves it out, and `Faults()` is an ideal scanner.

    Attributes:
        blur: In pixels (σ), half from the focal spot and half from the scintillator.
        glare: The fraction of the signal that the detector spreads over 2% and 12% of its width.
        scatter: The scatter-to-primary ratio behind a line integral of 1. The cabinet adds a sixth.
        drift: The fraction of the tube's flux that is lost from the flat to the last view.
        lag: The fraction of each view that is left over in the next few.
        gain: The change of each pixel's gain since the flat. A tenth as many pixels are dead.
        askew: The axis shift in pixels. The detector is rolled by a quarter as many degrees.
        scale: The relative error of the stated source-to-object distance.
        wobble: The pixels that the focal spot wanders during a scan, with a third of it in jitter.
        tube: Unless zero, the beam is harder than usual.
        holder: Unless zero, the part rests on a holder, which runs out of the field of view.
    """

    blur: float = 0
    glare: float = 0
    scatter: float = 0
    drift: float = 0
    lag: float = 0
    gain: float = 0
    askew: float = 0
    scale: float = 0
    wobble: float = 0
    tube: float = 0
    holder: float = 0

    def of_scan(self, index: int) -> "Faults":
        """Return one scan's faults: `scale` spares the first, and `tube` is the second's alone."""
        return replace(self, scale=self.scale * (index > 0), tube=self.tube * (index == 1))


USUAL_FAULTS = Faults(
    blur=0.7,
    glare=0.07,
    scatter=0.06,
    drift=0.02,
    lag=0.015,
    gain=0.002,
    askew=2.0,
    scale=0.006,
    wobble=0.3,
    tube=1.0,
    holder=1.0,
)


class Detector:
    """Records one scan: a flat and a dark when it is made, and then the views in their order.

    It models blur, glare, scatter, drift, lag, gain and wobble. `dose` multiplies the photons.
    """

    def __init__(
        self, shape: tuple[int, int], faults: Faults, rng: np.random.Generator, dose: float = 1
    ) -> None:
        self._shape, self._faults, self._rng = shape, faults, rng
        self._sigma = faults.blur / 2**0.5
        self._spot = [_blur_and_bin(n, 2 * self._sigma) for n in shape]
        row, col = np.linspace(-1, 1, shape[0])[:, None], np.linspace(-1, 1, shape[1])
        self._beam = dose * PHOTONS * (1 - 0.05 * (row**2 + col**2) + 0.02 * row)
        # At a higher dose, an operator lowers the gain so that air does not saturate.
        self._gain = rng.normal(GAIN, 0.02, shape) / max(dose, 1)
        self._afterglow = self._detect(np.ones(shape), flux=1, frames=64)
        self.flat = digitise(self._gain * self._afterglow + DARK)
        self.dark = digitise(np.full(shape, float(DARK)))
        self._gain *= rng.normal(1, faults.gain, shape) * (rng.random(shape) > faults.gain / 10)
        self._phases = rng.uniform(0, 2 * np.pi, 3)

    def draw_shift(self, time: float) -> Floats:
        """Return how far wobble moves the view at `time`, from 0 to 1, in pixels (row, col)."""
        heading = np.array([np.cos(self._phases[0]), np.sin(self._phases[0])])
        jitter = self._rng.normal(0, 1 / 3, 2)
        return np.asarray(self._faults.wobble * ((time - 0.5) * heading + jitter))

    def expose(self, transmission: Singles, time: float) -> Counts:
        """Return the view at `time`, from 0 to 1, given the transmission of 2 x 2 rays a pixel."""
        down, across = self._spot
        primary = (across @ (down @ transmission).T).T.astype(np.float64, order="C")
        trend = 0.3 + 0.7 * time + 0.15 * np.sin(9 * time + self._phases[1])
        flux = 1 - self._faults.drift * (trend + self._rng.normal(0, 0.08))
        light = self._detect(primary, flux, frames=1)
        lagged = light + self._faults.lag * (self._afterglow - light)
        self._afterglow = self._afterglow + 0.4 * (light - self._afterglow)
        return digitise(self._gain * lagged + self._rng.normal(0, READ_NOISE, self._shape) + DARK)

    def _detect(self, primary: Floats, flux: float, frames: int) -> Floats:
        """Return the scintillator's light in photons, as the mean of `frames` exposures."""
        faults, width = self._faults, self._shape[1]
        scatter = _blur_widely(-primary * np.log(primary.clip(1e-9)), width / 4)
        photons = flux * self._beam * (primary + faults.scatter * (scatter + 1 / 6))
        counted = self._rng.poisson(frames * photons.clip(0)) / frames
        light = ndimage.gaussian_filter(counted, self._sigma, mode="nearest")
        tails = (_blur_widely(light, 0.02 * width) + _blur_widely(light, 0.12 * width)) / 2
        return np.asarray(light + faults.glare * (tails - light))


def digitise(signal: Floats) -> Counts:
    """Round a signal to 16 bits, which saturate."""
    return np.round(signal).clip(0, 65535).astype(np.uint16)


def _blur_and_bin(pixels: int, sigma: float) -> "sparse.csr_array[np.float32]":
    """Return the matrix that blurs a line of rays by a Gaussian, and takes the mean of each two."""
    blur = ndimage.gaussian_filter(np.eye(2 * pixels, dtype=np.float32), (sigma, 0), mode="nearest")
    return sparse.csr_array((blur[::2] + blur[1::2]) / np.float32(2))


def _blur_widely(image: Floats, sigma: float) -> Floats:
    """Blur by a Gaussian of any width, with mirrored edges."""
    down, across = (_gaussian_factor(n, sigma) for n in image.shape)
    return (down.T @ (down @ image.astype(np.float32) @ across.T) @ across).astype(np.float64)


@lru_cache(maxsize=16)
def _gaussian_factor(n: int, sigma: float) -> Singles:
    """Return F such that `F.T @ F` blurs n samples: the few cosines that a wide blur lets pass."""
    response = np.exp(-0.5 * (np.pi * np.arange(n) / n * sigma) ** 2)
    cosines = fft.dct(np.eye(n), axis=0, norm="ortho")
    return np.asarray((np.sqrt(response)[:, None] * cosines)[response > 1e-6], np.float32)
