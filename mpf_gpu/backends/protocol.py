"""All that the core asks of a device.

Arrays are float32, C-contiguous and on the device, unless said otherwise. A method changes only
the arguments that it says it does. A `Scalar` may stay on the device, so that a loop need not wait.
"""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeAlias

from mpf_gpu.core import Array, Floats, Geometry, Grid

Scalar: TypeAlias = Any
"""A double: a float, or a 0-d array on the device. `float()` waits for it."""


class ProjectorPair(Protocol):
    """A and its (near) transpose for one geometry and grid.

    A *sinogram* holds one value a ray, in a layout that only the pair knows. Element-wise
    arithmetic and sums work on it; anything else needs `unpack`.
    """

    def pack(self, projections: Array, *, copy: bool = True) -> Array:
        """A sinogram from `[view, row, col]`. Without `copy`, the two may share memory."""

    def unpack(self, sinogram: Array, *, copy: bool = True) -> Array:
        """`[view, row, col]` from a sinogram. Without `copy`, the two may share memory."""

    def forward(self, volume: Array) -> Array:
        """The sinogram of line integrals through the part of `volume` inside the support."""

    def back(self, sinogram: Array, onto: Array | None = None) -> Array:
        """The transpose of `forward`, zero outside the support. On a GPU it is only near it.

        If the volume `onto` is given, the result is added to it, and it is returned.
        """


class Backend(Protocol):
    """A device. Use it, and its arrays, inside `with backend.active():`."""

    name: str
    """ "cpu" or "cuda:N"."""
    xp: Any
    """NumPy or CuPy. Leave out `linalg`, `matmul` and `random`: a server may lack them."""
    ndimage: Any
    """`scipy.ndimage` or its CuPy twin."""
    fft: Any
    """`scipy.fft` or its CuPy twin, which has no `workers`."""

    def active(self) -> AbstractContextManager[None]:
        """Make this the current device, and turn a lack of memory into a `DeviceError`."""

    def asarray(self, array: Array) -> Array:
        """Any real array, from anywhere, as float32 here. It may be `array` itself."""

    def to_host(self, array: Any) -> Any:
        """The array in NumPy, of the same type. It may be `array` itself."""

    def free_bytes(self) -> int | None:
        """The device's free memory, or `None` where it is the host's."""

    def step(self) -> AbstractContextManager[None]:
        """Mark the arrays that are made inside `with` as short-lived and much used.

        On a GPU that cannot hold the whole run, they are the ones that get its memory.
        """

    def release_idle_memory(self) -> None:
        """Give back the device's memory that no array uses, for another process to take."""

    def projector(
        self, geometry: Geometry, grid: Grid, support: Array | None = None
    ) -> ProjectorPair:
        """A pair, cheap to make. Voxels outside the boolean volume `support` need no work."""

    def filter_rows(self, projections: Array, response: Floats) -> Array:
        """Convolve each row of `[view, row, col]`, padded with zeros, and keep the shape.

        `response` is the real `rfft` of an even kernel, and the convolution is circular. Its length
        is even, at least a row's, and has no factors but 2, 3 and 5.
        """

    def filter_slices(self, volume: Array, response: Array, plane: tuple[int, int]) -> Array:
        """Convolve each slice of `[z, y, x]`, padded with zeros to `plane`, and keep the shape.

        `response` is the real `rfft2` of a kernel that is even along each axis. The lengths of
        `plane` have no factors but 2, 3 and 5.
        """

    def resample(
        self, volume: Array, index_map: Floats, shape: tuple[int, int, int], order: int
    ) -> Array:
        """SciPy's `affine_transform` with a 3 x 4 matrix, mode "grid-constant", order 1 or 3."""

    def distortion(
        self, geometry: Geometry, grid: Grid, metal: Array, solid: Array, epsilon: float
    ) -> Array:
        """AᵀA `metal` / (AᵀA `solid` + `epsilon`), clipped to [0, 1], and 1 where no ray passes."""

    def softmax_weights(
        self,
        distortions: Sequence[Array],
        index_maps: Sequence[Floats],
        shape: tuple[int, int, int],
        alpha: float,
    ) -> Array:
        """`[pose, z, y, x]`: the softmax over poses of -`alpha` times each moved distortion.

        The move is linear, and reads 1 outside a distortion image.
        """

    def mann_update(
        self, inputs: Array, outputs: Array, weights: Array | None, beta: float, rho: float
    ) -> tuple[Array, Scalar, Scalar]:
        """One Mann step, in place on `inputs`.

        `inputs` (w) and `outputs` (x) are `[K + 1, ...]`, the prior last. `weights` (M) is
        `[K, ...]`, or `None` for 1/K. With mean(u) = (Σ M_k u_k + β u_K) / (1 + β) and
        z = mean(2x - w), each w_k grows by 2ρ (z - x_k). Returns the estimate mean(x), the sum over
        voxels of mean((z - x)²), and the sum of the estimate's squares.
        """

    def cg_direction(
        self, direction: Array, preconditioned: Array, gradient: Array, previous: Scalar | None
    ) -> Scalar:
        """With s = `preconditioned`·`gradient`, set `direction` to `preconditioned` plus
        s / `previous` times itself, and return s. With `previous` `None` or 0 it starts afresh.
        """

    def cg_step(
        self,
        x: Array,
        direction: Array,
        target: Array,
        precision: float,
        residual: Array,
        projected: Array,
        weights: Array,
    ) -> None:
        """Go to the least of ½ Σ `weights` `residual`² + ½ `precision` ‖`x` - `target`‖² on a line.

        `projected` is A `direction`. With a the exact step (0 where the cost is flat), `x` grows by
        a `direction`, `residual` falls by a `projected`, and `projected` is overwritten with
        `weights` times the new `residual`, ready to be projected back.
        """

    def ray_residuals(
        self,
        low: Array,
        high: Array,
        target: Array,
        root_weights: Array,
        spectrum: Array,
        taps: Array,
        floor: float,
        outlier: float,
    ) -> tuple[Array, Array]:
        """Return each ray's softened miss and gain. `physics.scanner` has the equations.

        The first four are `[view, row, col]`. `spectrum` is w, f_low and f_high, `[3, energy]`.
        P is correlated with `taps` `[view, 2, 7]`, down the columns and along the rows, its edges
        repeated. With m = max(that, 0) + `floor`, e = `root_weights` log(m / `target`) and
        s = (1 + (e / `outlier`)²)^-¼, the results are e s and `root_weights` s / m.
        `low` and `high` are overwritten with the slopes of -P along each.
        """

    def ray_gradients(
        self, filtered: Array, gain: Array, taps: Array, low: Array, high: Array
    ) -> None:
        """Multiply `low` and `high` by -`filtered` `gain`, convolved with `taps` within zeros."""

    def remove_row_gains(self, values: Array, root_weights: Array, open_rows: Array) -> None:
        """Take from each row of `values` the multiple of `root_weights` that fits it best.

        Rows whose entry in `open_rows`, `[view, row, 1]`, is 0 are left alone.
        """

    def shrink_variation(
        self, noisy: Array, steps: Array, flux: Array, strength: float, knee: float, sweeps: int
    ) -> Array:
        """Approach the x ≥ 0 of least Σ (x - `noisy`)² / (2 `steps`) + `strength` Σ ρ(|∇x|).

        ρ(g) is `knee` log(1 + g / `knee`), and ∇ takes forward differences. Voxels whose step is 0
        are 0, and take no part. `flux` `[3, z, y, x]` is the dual variable, which starts as zeros
        and is updated in place. Each of the `sweeps` reaches one voxel further.
        """

    def bm4d(
        self,
        volume: Array,
        sigma: float,
        search: int,
        matches: Array | None = None,
        keep_matches: bool = False,
    ) -> tuple[Array, Array | None]:
        """Both stages of BM4D, searching `search` voxels each way for similar blocks.

        Returns the volume and, if `keep_matches`, the block matches as one opaque integer array.
        Given back as `matches`, for a volume of the same shape, they save the search.
        """


Job: TypeAlias = tuple[Any, ...]
"""A function, followed by the arrays (or `None`) to call it with."""


class Transfers(Protocol):
    """Copies between a GPU's own memory and arrays that may lie anywhere."""

    def fetch(self, array: Array) -> Array:
        """Return the array, contiguous and in the GPU's memory. It may be `array` itself."""

    def overlap(self, jobs: Iterable[Job]) -> None:
        """Run each job on its fetched arrays, and fetch the next job's meanwhile.

        The next job's arrays are read before anything that this job stores.
        """

    def store(self, target: Array, piece: Array, add: bool = False) -> None:
        """Begin to copy or add `piece` to `target`. Leave both alone until the transfers end."""


class Gpu(Backend, Protocol):
    """A backend whose kernels take whole arrays in a GPU's own memory."""

    index: int

    def holds(self, array: Array) -> bool:
        """Return whether the array lies in the GPU's own memory."""

    def room(self, wanted_bytes: float) -> int:
        """Return the bytes that a kernel may use now. Caches are emptied if it wants more."""

    def transfers(self) -> AbstractContextManager[Transfers]:
        """Copy inside `with`, where every new array lies in the GPU's own memory."""
