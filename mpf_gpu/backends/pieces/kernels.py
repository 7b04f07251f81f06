"""The kernels that read their input many times, and so need it in the GPU's own memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from mpf_gpu.backends.bm4d import TILE
from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.backends.pieces.projector import PiecewisePair
from mpf_gpu.backends.pieces.resample import resample_into
from mpf_gpu.backends.protocol import Gpu, Job, ProjectorPair
from mpf_gpu.backends.slabs import Denoised, Slab, bm4d_in_slabs
from mpf_gpu.core import Array, Floats, Grid
from mpf_gpu.core.geometry import Geometry

# A padded row or slice is there as padded, as its spectrum, as filtered, and in cuFFT's work area.
_FFT_COPIES = 4
# A slab, its result, its matches as given and as found, and the sums of the planes being filtered.
_BM4D_COPIES = 4
# Five arrays of this slab and of the next, its result, and the last one's flux on its way back.
_VARIATION_COPIES = 14


class InPieces:
    """Runs a backend's heavy kernels on `gpu`, in pieces sized to the room there at each call.

    The results are made by `xp`. `Backend` says what each method does.
    """

    gpu: Gpu
    xp: Any

    def projector(
        self, geometry: Geometry, grid: Grid, support: Array | None = None
    ) -> ProjectorPair:
        return PiecewisePair(self.gpu, self.xp, geometry, grid, support)

    def filter_rows(self, projections: Array, response: Floats) -> Array:
        result, padding = self._like(projections), 2 * (len(response) - 1) / projections.shape[2]
        self._by_planes(
            lambda views: [self.gpu.filter_rows(views, response)],
            [projections],
            [result],
            _FFT_COPIES * padding,
        )
        return result

    def filter_slices(self, volume: Array, response: Array, plane: tuple[int, int]) -> Array:
        result, gain = self._like(volume), self.gpu.asarray(response)
        self._by_planes(
            lambda slab: [self.gpu.filter_slices(slab, gain, plane)],
            [volume],
            [result],
            _FFT_COPIES * math.prod(plane) / math.prod(volume.shape[1:]),
        )
        return result

    def resample(
        self, volume: Array, index_map: Floats, shape: tuple[int, int, int], order: int
    ) -> Array:
        result = self.xp.empty(shape, np.float32)
        resample_into(self.gpu, result, volume, index_map, order)
        return result

    def distortion(
        self, geometry: Geometry, grid: Grid, metal: Array, solid: Array, epsilon: float
    ) -> Array:
        image = self._like(metal)
        if self._fits(2 * image.nbytes + 8 * math.prod(geometry.projections_shape), metal, solid):
            with self.gpu.transfers() as transfers:
                masks = transfers.fetch(metal), transfers.fetch(solid)
                transfers.store(image, self.gpu.distortion(geometry, grid, *masks, epsilon))
            return image
        pair, xp = self.projector(geometry, grid), self.gpu.xp
        sums = [pair.back(pair.forward(mask)) for mask in (metal, solid)]
        sums.append(pair.back(self.xp.ones(geometry.projections_shape, np.float32)))

        def ratio(above: Array, below: Array, seen: Array) -> list[Array]:
            share = xp.where(above > 0, xp.clip(above / (below + epsilon), 0, 1), np.float32(0))
            return [xp.where(seen > 0, share, np.float32(1))]

        self._by_planes(ratio, sums, [image], 3)
        return image

    def softmax_weights(
        self,
        distortions: Sequence[Array],
        index_maps: Sequence[Floats],
        shape: tuple[int, int, int],
        alpha: float,
    ) -> Array:
        weights, xp = self.xp.empty((len(distortions), *shape), np.float32), self.gpu.xp
        if self._fits(weights.nbytes, *distortions):
            with self.gpu.transfers() as transfers:
                images = [transfers.fetch(image) for image in distortions]
                transfers.store(weights, self.gpu.softmax_weights(images, index_maps, shape, alpha))
            return weights
        for moved, image, index_map in zip(weights, distortions, index_maps, strict=True):
            resample_into(self.gpu, moved, image - 1, index_map, 1)

        def softmax(*slabs: Array) -> list[Array]:
            shares = xp.stack(slabs) * -float(alpha)
            shares = xp.exp(shares - shares.max(axis=0))
            return list(shares / shares.sum(axis=0))

        self._by_planes(softmax, list(weights), list(weights), 3 * len(weights))
        return weights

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
        gpu, spectrum = self.gpu, self.gpu.asarray(spectrum)
        if gpu.holds(low) and gpu.holds(high) and self._fits(3 * low.nbytes):
            # The kernel reads the data once, and so streams it from wherever it lies.
            with gpu.transfers() as transfers:
                small = transfers.fetch(spectrum), transfers.fetch(taps)
                return gpu.ray_residuals(low, high, target, root_weights, *small, floor, outlier)

        def kernel(a: Array, b: Array, goal: Array, roots: Array, blur: Array) -> list[Array]:
            return [a, b, *gpu.ray_residuals(a, b, goal, roots, spectrum, blur, floor, outlier)]

        found = self._like(low), self._like(low)
        self._by_planes(kernel, [low, high, target, root_weights, taps], [low, high, *found], 1)
        return found

    def ray_gradients(
        self, filtered: Array, gain: Array, taps: Array, low: Array, high: Array
    ) -> None:
        def kernel(*arrays: Array) -> Sequence[Array]:
            self.gpu.ray_gradients(*arrays)
            return arrays[3:]

        arrays = [filtered, gain, taps, low, high]
        if all(map(self.gpu.holds, arrays)):
            kernel(*arrays)
        else:
            self._by_planes(kernel, arrays, [low, high], 0)

    def remove_row_gains(self, values: Array, root_weights: Array, open_rows: Array) -> None:
        def kernel(*arrays: Array) -> Sequence[Array]:
            self.gpu.remove_row_gains(*arrays)
            return arrays[:1]

        self._by_planes(kernel, [values, root_weights, open_rows], [values], 0)

    def shrink_variation(
        self, noisy: Array, steps: Array, flux: Array, strength: float, knee: float, sweeps: int
    ) -> Array:
        result, depth, halo = self._like(noisy), len(noisy), sweeps + 1
        planes = depth
        if not self._fits(noisy.nbytes, noisy, steps, flux):
            planes = int(self.gpu.room(math.inf) / (_VARIATION_COPIES * noisy[0].nbytes)) - 2 * halo

        def shrink(keep: slice, read: slice, values: Array, sizes: Array, dual: Array) -> None:
            volume = self.gpu.shrink_variation(values, sizes, dual, strength, knee, sweeps)
            inside = slice(keep.start - read.start, keep.stop - read.start)
            transfers.store(result[keep], volume[inside])
            transfers.store(flux[:, keep], dual[:, inside])

        def job(keep: slice) -> Job:
            read = slice(max(keep.start - halo, 0), keep.stop + halo)
            return partial(shrink, keep, read), noisy[read], steps[read], flux[:, read]

        # A halo must hold the old flux. It does if it lies within the slab before, since it is
        # fetched before that is stored.
        with self.gpu.transfers() as transfers:
            transfers.overlap(map(job, even_slices(depth, max(planes, 2 * halo + 1))))
        return result

    def bm4d(
        self,
        volume: Array,
        sigma: float,
        search: int,
        matches: Array | None = None,
        keep_matches: bool = False,
    ) -> Denoised:
        def denoise(slab: Slab) -> Denoised:
            values, _, _, known, _ = slab
            result = self._like(values)
            with self.gpu.transfers() as transfers:
                known = None if known is None else transfers.fetch(known)
                given = transfers.fetch(values), sigma, search, known
                denoised, groups = self.gpu.bm4d(*given, keep_matches)
                transfers.store(result, denoised)
            return result, groups if groups is None or self.xp is not np else self.gpu.to_host(
                groups
            )

        def denoise_each(slabs: Iterator[Slab]) -> Iterator[Denoised]:
            return map(denoise, slabs)

        whole = (volume, sigma, search, matches, keep_matches)
        if self._fits(_BM4D_COPIES * volume.nbytes, volume):
            denoised, groups = denoise(whole)
            # A copy of the matches lies where lasting arrays belong.
            return denoised, None if groups is None else groups.copy()
        planes = self.gpu.room(math.inf) / ((_BM4D_COPIES + 1) * volume[0].nbytes) - 2 * TILE
        return bm4d_in_slabs(self.xp, denoise_each, int(planes), whole)

    def _like(self, array: Array) -> Array:
        return self.xp.empty(array.shape, np.float32)

    def _fits(self, working_bytes: float, *inputs: Array) -> bool:
        needed = working_bytes + sum(array.nbytes for array in inputs if not self.gpu.holds(array))
        return bool(needed <= self.gpu.room(needed))

    def _by_planes(
        self,
        kernel: Callable[..., Sequence[Array]],
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        temporaries: float,
    ) -> None:
        """Fill `outputs` from `inputs`, a run of their first axis at a time.

        `kernel` needs room for `temporaries` arrays of the first input's size.
        """
        plane = (
            2 * sum(a[0].nbytes for a in (*inputs, *outputs)) + temporaries * inputs[0][0].nbytes
        )
        count = len(inputs[0])
        runs = even_slices(count, int(self.gpu.room(count * plane) / plane))

        def work(planes: slice, *pieces: Array) -> None:
            for output, piece in zip(outputs, kernel(*pieces), strict=True):
                transfers.store(output[planes], piece)

        with self.gpu.transfers() as transfers:
            transfers.overlap((partial(work, z), *(a[z] for a in inputs)) for z in runs)
