"""Bring a view to the scan's pixels: square, and binned."""

import math

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]


def stretched_length(pixels: int, scale: float) -> int:
    """Return how many pixels that are `scale` times as wide fit along a side."""
    return math.floor(pixels / scale + 1e-6)


def stretch(image: Image, scales: tuple[float, float]) -> Image:
    """Resample to pixels `scales` times as wide, by a cubic that stays between its neighbours."""
    for axis, scale in enumerate(scales):
        if scale == 1:
            continue
        lines = image.swapaxes(0, axis)
        at = (np.arange(stretched_length(len(lines), scale)) + 0.5) * scale - 0.5
        first = np.floor(at).astype(np.intp)
        a, b, c, d = (lines[np.clip(first + k, 0, len(lines) - 1)] for k in (-1, 0, 1, 2))
        t = (at - first).astype(np.float32)[:, None]
        cubic = b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2
        limited = np.clip(cubic, np.minimum(b, c), np.maximum(b, c))
        image = np.asarray(limited, np.float32).swapaxes(0, axis)
    return image


def bin_image(image: Image, factor: int) -> Image:
    """Return the means of `factor` x `factor` blocks, less the last odd rows and columns.

    Checkpoints hold a digest of the result, so the order of these sums must not change.
    """
    if factor == 1:
        return image
    rows, cols = (n // factor * factor for n in image.shape)
    for _ in range(2):
        total = image[0:rows:factor].copy(order="K")
        for k in range(1, factor):
            total += image[k:rows:factor]
        image, rows = total.T, cols
    return image / np.float32(factor**2)
