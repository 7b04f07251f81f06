"""What every public function does with the arguments that it takes."""

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import map_slices
from mpf_gpu.core import Array, InputError
from mpf_gpu.core.checks import real_array


def to_device(
    backend: Backend, name: str, value: Array, shape: tuple[int, ...] | None = None
) -> Array:
    """Check a caller's 3D array, and return it as float32 on the device, perhaps uncopied."""
    array = real_array(name, value)
    if shape is not None and array.shape != tuple(shape):
        raise InputError(f"The shape of {name} must be {tuple(shape)}, not {array.shape}.")
    if array.ndim != 3 or not array.size:
        raise InputError(f"{name} must have three axes, none empty, but has shape {array.shape}.")
    with np.errstate(over="ignore"):
        array = backend.asarray(array)
    if not all(
        map_slices(backend, lambda some: backend.xp.isfinite(array[some]).all(), array.shape)
    ):
        bad = array.size - int(backend.xp.isfinite(array).sum())
        raise InputError(f"{name} holds NaN or infinity in {bad} of its values. Replace them.")
    return array
