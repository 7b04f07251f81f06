"""Repeat on the real CuPy all that a run asks of the stand-ins. `test_real_cupy.py` starts this.

python -m tests.cuda.real_cupy CACHE_FOLDER [--compile]
"""

import json
import operator
import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from tests.cuda import fake_driver

# The shape of their answer depends on values, which only the stand-ins have.
_BY_VALUE = {"nonzero", "flatnonzero", "argwhere", "unique", "bincount", "histogram", "label"}


class Twin:
    """Repeats each new kind of operation on arrays of the same types, shapes and strides."""

    def __init__(self, cupy, standin):
        self.cupy, self.standin, self.seen, self.faults = cupy, standin, set(), []

    def __call__(self, real, args, kwargs, result):
        name = getattr(real, "__name__", None) or real.name
        kind = (name, self._kind(args), self._kind(sorted(kwargs.items())))
        # cuFFT is not compiled at run time, and needs a GPU to make a plan.
        if kind in self.seen or "fft" in name:
            return
        self.seen.add(kind)
        twins = {}
        given = self._twin(args, twins)
        masked = real in (operator.getitem, operator.setitem) and "'bool'" in str(kind[1][1])
        if masked and real is operator.setitem and getattr(args[2], "ndim", 0):
            # To the fake driver, every mask has one true element.
            given = (*given[:2], self.cupy.empty((1, *given[2].shape[1:]), given[2].dtype))
        try:
            found = real(*given, **{key: self._twin(v, twins) for key, v in kwargs.items()})
        except Exception as error:
            self.faults.append(f"{kind}: {error!r}")
            return
        shapes = not (masked or name in _BY_VALUE or (name, len(args)) == ("where", 1))
        ours = self._facts(result, shapes, args[:1], lambda a: a._values)
        if ours != (theirs := self._facts(found, shapes, given[:1], lambda a: a)):
            self.faults.append(f"{kind}: the stand-in gave {ours}, and CuPy {theirs}")

    def _kind(self, value):
        if isinstance(value, tuple | list):
            return tuple(map(self._kind, value))
        if isinstance(value, self.standin | np.ndarray):
            layout = value.flags.c_contiguous, value.flags.f_contiguous, min(value.size, 2)
            return type(value).__name__, value.dtype.name, value.ndim, *layout
        if isinstance(value, slice):
            return "slice", value.step
        named = isinstance(value, str | type | np.dtype | None)
        return (
            str(value) if named or (type(value) is int and abs(value) < 3) else type(value).__name__
        )

    def _twin(self, value, twins):
        if type(value) in (tuple, list):
            return type(value)(self._twin(item, twins) for item in value)
        if not isinstance(value, self.standin):
            return value
        key = value.data.ptr, value.shape, value.dtype, value.strides
        if key not in twins:
            low, high = np.lib.array_utils.byte_bounds(value._values)
            memory = self.cupy.cuda.alloc(max(high - low, 1)) + (value.data.ptr - low)
            twins[key] = self.cupy.ndarray(value.shape, value.dtype, memory, value.strides)
        return twins[key]

    def _facts(self, value, shapes, inputs, unwrapped):
        """Return the type, the shape, and whether it is a view of the input."""
        if isinstance(value, tuple | list):
            return [self._facts(item, shapes, inputs, unwrapped) for item in value]
        if not isinstance(value, self.standin | self.cupy.ndarray):
            return "on the host"
        if not (shapes and value.size):
            return value.dtype.name, value.ndim
        may_share = np if isinstance(value, self.standin) else self.cupy
        view = any(
            isinstance(a, type(value))
            and may_share.may_share_memory(unwrapped(a), unwrapped(value))
            for a in inputs
        )
        return value.dtype.name, value.shape, view


def repeat_every_method(cupy, cache):
    """Return the faults, and the count of distinct operations after each method."""
    import mpf_gpu as mpf
    from mpf_gpu.methods.table import METHODS
    from tests.cuda.cases import scans_of
    from tests.cuda.standins import installed
    from tests.cuda.standins.array import DeviceArray
    from tests.cuda.standins.machine import Machine

    twin, counts = Twin(cupy, DeviceArray), {}

    def observe(*operation):
        # CuPy's own code imports it by name.
        standin, sys.modules["cupy"] = sys.modules["cupy"], cupy
        extras, sys.modules["cupyx"] = sys.modules["cupyx"], real_extras
        try:
            twin(*operation)
        finally:
            sys.modules["cupy"], sys.modules["cupyx"] = standin, extras

    real_extras = sys.modules["cupyx"]
    with installed(Machine(cache, gpus=1, observer=observe)):
        for name in METHODS:
            scans = scans_of(24)[name == "pnp" :]
            mpf.reconstruct(scans, method=name, iterations=1, device="cuda")
            counts[name] = len(twin.seen)
        mpf.reconstruct(_unknown_and_weighted(scans_of(32)), iterations=1, device="cuda")
        counts["calibration, registration and weights"] = len(twin.seen)
        faults, values = twin.faults.copy(), sys.modules["cupy"].ones(3, np.float32)
        twin(cupy.arcsinh, (values,), {}, values.astype(np.float64))
        assert len(twin.faults) > len(faults), "a planted fault was missed"
    return faults, counts


def _unknown_and_weighted(scans):
    beam = replace(scans[0].geometry, centre_px=None, roll_deg=None)
    weights = [None, np.exp(-scans[1].projections)]
    return [
        replace(scan, geometry=beam, pose=None, weights=w)
        for scan, w in zip(scans, weights, strict=True)
    ]


def offload(driver):
    """Run the offloading tier on CuPy's own pools, streams and modules, and ASTRA's own links."""
    import astra.experimental

    from mpf_gpu import ConeBeam, Grid
    from mpf_gpu.backends.cuda import memory
    from mpf_gpu.backends.cuda.offloading import OffloadingBackend
    from mpf_gpu.core.errors import GpuMemoryError

    astra.set_gpu_index = lambda index: None
    astra.experimental.do_composite_FP = astra.experimental.accumulate_BP = lambda *ids: None
    memory.release_idle_blocks()
    grid, beam = Grid((96, 64, 64), 1.0), ConeBeam(300, 600, 2, (100, 90), np.arange(40) * 9.0)
    driver.capacity += 8 * grid.size - driver.free_bytes()
    driver.launches.clear()
    backend, facts = OffloadingBackend(0, 60 * grid.size), {}
    with backend.active():
        volumes = [backend.asarray(np.ones(grid.shape)) for _ in range(3)]
        facts["on the GPU"] = [backend.holds(volume) for volume in volumes]
        pair = backend.projector(beam, grid, volumes[1] > 0)
        results = [pair.back(pair.forward(volumes[1]), volumes[2])]
        results.append(backend.resample(volumes[1], np.eye(3, 4), grid.shape, 3))
        results.append(backend.bm4d(volumes[1][:, :16, :16].copy(), 1.0, 4, None, True)[0])
        facts["shapes"] = [backend.to_host(result).shape for result in results]
    try:
        with backend.active():
            backend.xp.empty(15 * grid.size, np.float32)
    except GpuMemoryError:
        facts["keeps to its limit"] = True
    ours = {"spread_rays", "spline_filter", "resample_cubic", "bm4d_match", "bm4d_filter"}
    return facts | {"overlapped": driver.side_copies, "missed": [*ours - set(driver.launches)]}


def main():
    warnings.simplefilter("ignore")
    driver = fake_driver.install(compile_kernels="--compile" in sys.argv)
    import cupy

    facts = offload(driver)
    driver.capacity = 1 << 34
    faults, counts = repeat_every_method(cupy, Path(sys.argv[1]))
    print(json.dumps({"offload": facts, "faults": faults, "counts": counts}, indent=1), flush=True)
    # CuPy's destructors would call the fake driver after Python has torn it down.
    os._exit(0)


if __name__ == "__main__":
    main()
