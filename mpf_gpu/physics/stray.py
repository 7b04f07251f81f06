"""The signal that did not come straight along a ray: glare, scatter and lag.

It is a sum of six images, each made from the measured transmission t, with fitted strengths:

    glare      G(t) - t, for Gaussians G of 1.5, 5 and 15% of the detector's width
    scatter    G(-t log t) at 20%, from the part, and a constant, from the cabinet
    lag        a mean of the views before, less t
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, Floats

NAMES = ("glare_near", "glare_middle", "glare_far", "scatter", "cabinet", "lag")
LAG = {1: 0.5, 2: 0.3, 4: 0.2}
"""How many views back the detector remembers, and the share of each."""
HALO_PIXELS = 56
"""The width of the small images in which the halos are worked out."""
_GLARE_WIDTHS, _SCATTER_WIDTH = (0.015, 0.05, 0.15), 0.2


def expected_bases(model: Floats, halos: list[Floats], change: Floats) -> list[Floats]:
    """Return the six images at some pixels of one view, in NumPy, as the model expects them.

    Made from the measurement, they would hold the very noise and errors that the misses do, and the
    fit would bend their strengths to cancel those.

    Args:
        model: The transmission that the model expects.
        halos: What `halos_of` gives for it.
        change: The view before, less the one before that.
    """
    delay = sum(back * share for back, share in LAG.items())
    *glare, scatter = halos
    return [*(halo - model for halo in glare), scatter, np.ones_like(model), -delay * change]


def glare_at(rows: NDArray[np.intp], image: Floats, width_px: float) -> list[Floats]:
    """Return some rows of the three G(`image`). `width_px` is the whole detector's."""
    found = []
    for width in _GLARE_WIDTHS:
        down, along = (_spreading(size, width * width_px) for size in image.shape)
        found.append(np.einsum("ij,kj->ik", np.einsum("ij,jk->ik", down[rows], image), along))
    return found


@lru_cache(12)
def _spreading(size: int, sigma_px: float) -> NDArray[np.float32]:
    """Return the matrix that blurs by a Gaussian, and loses nothing over the edges."""
    distances = np.abs(np.arange(size)[:, None] - np.arange(size)) / sigma_px
    weights = np.exp(-(np.minimum(distances, 6) ** 2) / 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


def _gaussian(sigma_px: float, squared_cycles: Floats) -> Floats:
    return np.exp(-2 * (np.pi * sigma_px) ** 2 * squared_cycles)


def halos_of(backend: Backend, transmission: Array) -> list[Array]:
    """Return the three G(t) and G(-t log t) of small views `[view, row, col]`."""
    plane = (
        next_fast_len(int(1.6 * transmission.shape[1]) + 1, True),
        2 * next_fast_len(int(0.8 * transmission.shape[2]) + 1, True),
    )
    cycles = np.fft.fftfreq(plane[0])[:, None] ** 2 + np.fft.rfftfreq(plane[1]) ** 2
    ones = backend.xp.ones_like(transmission[:1])

    def spread(images: Array, width: float) -> Array:
        response = backend.asarray(_gaussian(width * images.shape[2], cycles))
        # The flat lost the same light over the detector's edges.
        kept = backend.filter_slices(ones, response, plane)
        return backend.filter_slices(images, response, plane) / kept

    scattered = -transmission * backend.xp.log(transmission)
    glare = [spread(transmission, width) for width in _GLARE_WIDTHS]
    return [*glare, spread(scattered, _SCATTER_WIDTH)]


def earlier_views(views: NDArray[np.intp]) -> list[tuple[NDArray[np.intp], float]]:
    """Return the views that `views` remember, each set with its share."""
    return [(np.maximum(views - back, 0), share) for back, share in LAG.items()]


def contrast_gain(strengths: Sequence[float]) -> float:
    """Return how much larger fine detail, and noise, is in the primary than in t."""
    *glare, _, _, lag = strengths
    return float(1 + sum(glare) + lag)


def primary(strengths: Sequence[float], now: Array, before: Array, halo: Array) -> Array:
    """Return t - Σ strengths × bases. `halo` is the sum of the four halos times their strengths."""
    *_, cabinet, lag = map(float, strengths)
    result = now * contrast_gain(strengths)
    result -= lag * before
    result -= halo
    result -= cabinet
    return result
