"""Find the count at which a detector saturates."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A few hot pixels may read more than the rest of the detector can.
_HOT_SHARE = 1e-3
# Noise bends a row up and down at 73% of its pixels. A shadow without noise does so at few.
_NOISY_TURNS = 0.55


def saturation_count(highest: NDArray[Any], view: NDArray[Any]) -> float:
    """Return the count from which a pixel is saturated, or infinity if the files show none.

    `highest` is each pixel's highest count in views all round the part, and `view` is one of them.
    """
    whole = view.dtype.kind != "f"
    counts = highest[np.isfinite(highest)]
    if not counts.size:
        return math.inf
    top = np.quantile(counts, 1 - _HOT_SHARE, method="lower")
    piled_up = (counts == top).mean() > 10 * _HOT_SHARE and (counts > top).mean() < _HOT_SHARE
    if not (piled_up and (_is_full_scale(float(top)) or _is_clipped(view, top))):
        if not whole:
            return math.inf
        top = np.iinfo(view.dtype).max
    # Lossy compression of 8-bit images leaves a ripple of one count.
    return float(top) - (1.5 if view.itemsize == 1 else 0.5) if whole else float(top) * (1 - 1e-5)


def _is_full_scale(count: float) -> bool:
    """Tell whether `count` is the highest of 8 to 16 bits, as it is or shifted to fill 16."""
    return any(count in (2**bits - 1, 2**16 - 2 ** (16 - bits)) for bits in range(8, 17))


def _is_clipped(view: NDArray[Any], top: Any) -> bool:
    """Tell whether `view` has noise under `top`, and far too many pixels at it for that noise."""
    below = np.where(view < top, view, np.nan).astype(np.float32)
    bends = np.diff(below, 2)
    turns = bends[:, 1:] * bends[:, :-1]
    turns = turns[np.isfinite(turns)]
    if turns.size < 100 or (turns < 0).mean() < _NOISY_TURNS:
        return False
    noise = float(np.nanmedian(np.abs(bends)))
    return noise > (2 if view.dtype.kind != "f" else 1e-4 * float(top))
