"""The array types, on the CPU or a GPU."""

from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array, or a CuPy array, which has no types of its own but the same interface."""

Floats: TypeAlias = NDArray[np.float64]


def is_on_gpu(array: object) -> TypeGuard[Any]:
    """Return whether this is a GPU array, which then has CuPy's attributes too."""
    return hasattr(array, "__cuda_array_interface__")
