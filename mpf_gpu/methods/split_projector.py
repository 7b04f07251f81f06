"""A projector whose views are shared out among an executor's workers."""

import math

import numpy as np

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.core import Array, Grid
from mpf_gpu.core.geometry import Geometry, select_views
from mpf_gpu.methods.execution import Executor, Volumes


class SplitPair:
    """A `ProjectorPair` whose sinograms are `[view, row, col]`. The workers keep no rays."""

    def __init__(
        self,
        backend: Backend,
        executor: Executor,
        geometry: Geometry,
        grid: Grid,
        support: Array | None = None,
    ) -> None:
        views, self._xp, self._executor = geometry.projections_shape[0], backend.xp, executor
        self._runs = list(even_slices(views, math.ceil(views / executor.workers)))
        self._parts = [
            executor.create(_Part, select_views(geometry, run), grid, support) for run in self._runs
        ]

    def pack(self, projections: Array, *, copy: bool = True) -> Array:
        """Return the same values."""
        return projections.astype(np.float32, order="C", copy=copy)

    unpack = pack

    def forward(self, volume: Array) -> Array:
        """Return the line integrals."""
        _, runs = self._executor.reduce(self._parts, "forward", {"volume": volume})
        return self._xp.concatenate(runs)

    def back(self, sinogram: Array, onto: Array | None = None) -> Array:
        """Return the back projection, added to `onto` if that is given."""
        rays = [(sinogram[run],) for run in self._runs]
        volume = self._executor.reduce(self._parts, "back", {}, rays)[0]["volume"]
        return volume if onto is None else self._xp.add(onto, volume, out=onto)


class _Part:
    def __init__(
        self, backend: Backend, geometry: Geometry, grid: Grid, support: Array | None
    ) -> None:
        self._backend, self._pair = backend, backend.projector(geometry, grid, support)

    def forward(self, shared: Volumes) -> tuple[Volumes, Array]:
        with self._backend.step():
            return {}, self._pair.unpack(self._pair.forward(shared["volume"]), copy=False)

    def back(self, _: Volumes, rays: Array) -> tuple[Volumes, None]:
        with self._backend.step():
            return {"volume": self._pair.back(self._pair.pack(rays, copy=False))}, None
