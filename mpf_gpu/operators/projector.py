"""The cone-beam projector and its transpose, for callers' own arrays."""

from mpf_gpu.backends import select_backend
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, Geometry, Grid
from mpf_gpu.core.checks import of_type
from mpf_gpu.core.geometry import check_source_is_outside, checked_geometry
from mpf_gpu.operators.arrays import to_device


class Projector:
    """A, from a volume on `grid` to the line integrals of `geometry`, and its transpose.

    On a CPU the two are exact transposes. On a GPU they are ASTRA's, which are only near it.

    Args:
        geometry: The views, whose projections are `[view, row, col]`.
        grid: That of the volume, `[z, y, x]`, in the scan's own coordinates.
        device: "auto", "cpu", "cuda" or "cuda:N".

    Raises:
        InputError: The source lies inside the grid, or an array has the wrong shape.
        DeviceError: The device is not there, or its memory ran out.
    """

    def __init__(self, geometry: Geometry, grid: Grid, *, device: str = "auto") -> None:
        self.geometry = checked_geometry(geometry)
        self.grid = of_type("grid", grid, Grid)
        self.device = device
        check_source_is_outside(geometry, grid)
        if device != "auto":  # That follows the arrays, and must not wake another GPU here.
            select_backend(device)  # A device that is not there is refused now.

    def forward(self, volume: Array) -> Array:
        """Return the line integrals `[view, row, col]` of a volume `[z, y, x]` in 1/mm."""
        backend = select_backend(self.device, volume)
        with backend.active():
            values = to_device(backend, "volume", volume, self.grid.shape)
            pair = backend.projector(self.geometry, self.grid)
            return place_like(pair.unpack(pair.forward(values), copy=False), volume)

    def back(self, projections: Array) -> Array:
        """Return the volume `[z, y, x]` that the transpose makes of values `[view, row, col]`."""
        backend = select_backend(self.device, projections)
        with backend.active():
            values = to_device(backend, "projections", projections, self.geometry.projections_shape)
            pair = backend.projector(self.geometry, self.grid)
            return place_like(pair.back(pair.pack(values, copy=False)), projections)
