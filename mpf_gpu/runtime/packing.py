"""Values on their way between processes, with their arrays on the host."""

import io
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.core.arrays import is_on_gpu

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class Packed:
    """A pickle, and the arrays that it refers to, which Dask sends without copying them."""

    structure: bytes
    arrays: list[Array]


@dataclass(frozen=True)
class Parts:
    """One worker's share of each of some flattened volumes, in NumPy."""

    arrays: dict[str, Array]

    @classmethod
    def of(cls, volumes: Mapping[str, Array], k: int, count: int) -> "Parts":
        """Return the `k`th of `count` equal parts of each volume."""
        return cls({name: np.array_split(v.reshape(-1), count)[k] for name, v in volumes.items()})


def join_parts(parts: Sequence[Parts], shapes: Shapes) -> dict[str, Array]:
    """Return the volumes of which these are all the parts, in order."""
    return {
        name: np.concatenate([part.arrays[name] for part in parts]).reshape(shape)
        for name, shape in shapes.items()
    }


def pack(backend: Backend, value: object) -> Packed:
    """Return `value` ready to be sent, with a mark on the arrays that belong on a device."""
    from cloudpickle import CloudPickler

    arrays: list[Array] = []
    seen: dict[int, tuple[int, Array]] = {}

    def set_aside(item: Any) -> tuple[int, bool] | None:
        if not (isinstance(item, np.ndarray) or is_on_gpu(item)):
            return None
        if id(item) not in seen:
            seen[id(item)] = len(arrays), item
            arrays.append(backend.to_host(item))
        # On a CPU all arrays are NumPy's, so only the type tells.
        on_device = item.dtype in (np.float32, bool) if backend.xp is np else is_on_gpu(item)
        return seen[id(item)][0], on_device

    pickler = CloudPickler(file := io.BytesIO())
    pickler.persistent_id = set_aside
    pickler.dump(value)
    # The pickler and its hook may live on in a cycle, and must not keep the arrays alive.
    packed = Packed(file.getvalue(), arrays.copy())
    seen.clear()
    arrays.clear()
    return packed


def unpack(backend: Backend, packed: Packed, copy: bool = False) -> Any:
    """Return the value, with the marked arrays on the backend's device."""
    return _Unpickler(backend, packed, copy).load()


class _Unpickler(pickle.Unpickler):
    def __init__(self, backend: Backend, packed: Packed, copy: bool) -> None:
        super().__init__(io.BytesIO(packed.structure))
        self._backend, self._arrays, self._copy = backend, packed.arrays, copy

    def persistent_load(self, mark: tuple[int, bool]) -> Array:
        backend, array, on_device = self._backend, self._arrays[mark[0]], mark[1]
        if backend.xp is np or not on_device:
            return np.require(array.copy() if self._copy else array, requirements=["C", "A", "W"])
        return backend.asarray(array) if array.dtype == np.float32 else backend.xp.asarray(array)
