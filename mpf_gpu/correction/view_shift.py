"""Move a view back by the shift that its scanner recorded."""

import math

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.operators.derotation import cubic_weights


def shift_view(view: NDArray[np.float32], shift_px: tuple[float, float]) -> NDArray[np.float32]:
    """Return the picture moved towards higher (rows, columns). Its edge fills what is left open.

    The interpolation is cubic, but stays between its neighbours, so that no edge rings.
    """
    for axis, shift in enumerate(shift_px):
        if not shift:
            continue
        whole, size = math.floor(-shift), view.shape[axis]
        taps = {
            k: view.take(np.clip(np.arange(size) + whole + k, 0, size - 1), axis)
            for k in (-1, 0, 1, 2)
        }
        weights = cubic_weights(np.float32(-shift - whole))
        total = sum((weights[k] * taps[k] for k in (0, 1, 2)), weights[-1] * taps[-1])
        view = np.clip(total, np.minimum(taps[0], taps[1]), np.maximum(taps[0], taps[1]))
    return view
