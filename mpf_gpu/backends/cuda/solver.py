"""The fused vector work of the consensus and of conjugate gradients. See `Backend` for each."""

from typing import Any

import cupy
import numpy as np

from mpf_gpu.backends.cuda.launch import THREADS, launch, striding_grid
from mpf_gpu.backends.protocol import Scalar
from mpf_gpu.core import Array


def mann_update(
    inputs: Array, outputs: Array, weights: Array | None, beta: float, rho: float
) -> tuple[Array, Scalar, Scalar]:
    """One Mann step, in place on `inputs`."""
    estimate = cupy.empty(inputs.shape[1:], np.float32)
    arguments = (inputs, outputs, weights, len(inputs) - 1, estimate.size, beta, rho, estimate)
    sums = _sums("mann.cu:mann_update", 2, estimate.size, *arguments)
    return estimate, sums[0], sums[1]


def cg_direction(
    direction: Array, preconditioned: Array, gradient: Array, previous: Scalar | None
) -> Scalar:
    """Turn `direction`, in place."""
    size = direction.size
    current = _sums("cg.cu:cg_dot", 1, size, preconditioned, gradient, size)
    previous = None if previous is None else cupy.asarray(previous, np.float64)
    _stride("cg.cu:cg_turn", size, direction, preconditioned, size, current, previous)
    return current[0]


def cg_step(
    x: Array,
    direction: Array,
    target: Array,
    precision: float,
    residual: Array,
    projected: Array,
    weights: Array,
) -> None:
    """Search the line and take the step, in place."""
    rays, most = (residual, projected, weights, residual.size), max(x.size, residual.size)
    line = _sums("cg.cu:cg_line", 2, most, x, direction, target, x.size, precision, *rays)
    _stride("cg.cu:cg_move", most, x, direction, x.size, *rays, line)


def _stride(kernel: str, items: int, *args: Any) -> None:
    launch(kernel, striding_grid(items), (THREADS,), *args)


def _sums(kernel: str, count: int, items: int, *args: Any) -> Array:
    """Run a kernel whose last parameter takes each block's share of `count` sums, and add those."""
    (blocks,) = striding_grid(items)
    partials, sums = cupy.empty((count, blocks), np.float64), cupy.empty(count, np.float64)
    _stride(kernel, items, *args, partials)
    launch("sums.cu:add_partials", (count,), (THREADS,), partials, blocks, sums)
    return sums
