"""Turn what a caller passed into plain numbers, or say what is wrong with it."""

from typing import Any, TypeVar

import numpy as np

from mpf_gpu.core.arrays import Array, Floats, is_on_gpu
from mpf_gpu.core.errors import InputError


def numbers(name: str, value: Any, shape: tuple[int, ...] | None) -> Floats:
    """Return a read-only copy of `value` as finite doubles, of `shape` if that is given."""
    try:
        found = np.array(value.get() if is_on_gpu(value) else value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold numbers, not {value!r:.80}.") from None
    if shape is not None and found.shape != shape:
        wanted = " x ".join(map(str, shape)) + " numbers" if shape else "one number"
        raise InputError(f"{name} must be {wanted}, not {value!r:.80}.")
    if not np.isfinite(found).all():
        raise InputError(f"{name} must be finite, not {value!r:.80}.")
    found.flags.writeable = False
    return found


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite number above zero."""
    number = float(numbers(name, value, ()))
    if number <= 0:
        raise InputError(f"{name} must be above zero, not {number:g}.")
    return number


def counts(name: str, value: Any, length: int) -> tuple[int, ...]:
    """Return `value` as `length` whole numbers above zero."""
    found = numbers(name, value, (length,))
    if (found < 1).any() or (found != np.round(found)).any():
        raise InputError(f"{name} must be {length} whole numbers above zero, not {value!r:.80}.")
    return tuple(int(n) for n in found)


def real_array(name: str, value: Any) -> Array:
    """Return `value` as an array of real numbers on its device, uncopied if it is one already."""
    try:
        array = value if is_on_gpu(value) or isinstance(value, np.ndarray) else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def freeze(value: object, **fields: object) -> None:
    """Set the fields of a frozen dataclass while it is being made."""
    for name, field in fields.items():
        object.__setattr__(value, name, field)


T = TypeVar("T")


def of_type(name: str, value: object, kind: type[T]) -> T:
    """Return `value`, if it is a `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")
    return value
