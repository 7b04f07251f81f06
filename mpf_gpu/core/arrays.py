"""The array types, on the CPU or a GPU."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""A NumPy or a CuPy array. The two share no static type."""


Floats: TypeAlias = NDArray[np.float64]


def is_on_gpu(array: object) -> bool:
    """Return whether this is a GPU array."""
    return hasattr(array, "__cuda_array_interface__")
