"""The three ways to use a GPU, by where a run's arrays lie."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any, cast

from mpf_gpu.backends.protocol import Backend, Gpu
from mpf_gpu.backends.streamed import StreamedBackend

ARRAY_SHARE = 0.75
"""The share of a GPU's memory that arrays may fill. The rest is the kernels' working space."""
_TEST_BYTES = 1e9


class Tier(Enum):
    """Where the arrays lie, from the fastest to the slowest."""

    RESIDENT = "in the GPU's memory"
    OFFLOADED = "in pinned host memory"
    STREAMED = "in ordinary host memory"


def choose_tier(array_bytes: float, step_bytes: float, gpu_bytes: float, host_bytes: float) -> Tier:
    """Return the fastest tier for arrays of `array_bytes`, of which a step makes `step_bytes`."""
    if not (pinned := pinned_bytes(array_bytes, step_bytes, gpu_bytes)):
        return Tier.RESIDENT
    return Tier.OFFLOADED if pinned <= host_bytes else Tier.STREAMED


def pinned_bytes(array_bytes: float, step_bytes: float, gpu_bytes: float) -> float:
    """Return about how much of `array_bytes` a GPU with `gpu_bytes` free would offload."""
    room = ARRAY_SHARE * gpu_bytes
    # The room that is kept for a step stands empty between steps, when other stages may peak.
    return 0.0 if array_bytes <= room else array_bytes - max(room - step_bytes, 0)


def tiered_backend(
    backend: Backend, tier: Tier, step_bytes: float, host_bytes: float, share: float = 1.0
) -> Backend:
    """Return a backend that uses the GPU of `backend` in that tier, or else `backend` itself.

    It pins at most `host_bytes`, and its arrays reckon with a `share` of the GPU's free memory.
    A resident one begins to offload if the GPU fills up after all.
    """
    if backend.free_bytes() is None:
        return backend
    gpu = cast(Gpu, backend)
    if tier is Tier.STREAMED:
        return StreamedBackend(gpu)
    from mpf_gpu.backends.cuda.offloading import OffloadingBackend

    offloading = OffloadingBackend(gpu.index, host_bytes, share)
    retier(offloading, tier, step_bytes)
    return offloading


def retier(backend: Backend, tier: Tier, step_bytes: float) -> None:
    """Have a `tiered_backend` place its further arrays as `tier` does, as far as it can."""
    if isinstance(backend, StreamedBackend):
        return
    from mpf_gpu.backends.cuda.offloading import OffloadingBackend

    if isinstance(backend, OffloadingBackend):
        backend.offloading, backend.step_bytes = tier is not Tier.RESIDENT, step_bytes


def cramped_backend(backend: Backend, tier: Tier, room_bytes: int) -> Backend:
    """Return a backend of a lower tier that acts as if the GPU were nearly full, for a test."""
    cramped = cast(StreamedBackend, tiered_backend(backend, tier, math.inf, _TEST_BYTES, share=0))
    cramped.gpu = cast(Gpu, _Cramped(cramped.gpu, room_bytes))
    return cramped


@dataclass(frozen=True)
class _Cramped:
    gpu: Gpu
    room_bytes: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.gpu, name)

    def room(self, wanted_bytes: float) -> int:
        return min(self.gpu.room(self.room_bytes), self.room_bytes)
