"""Write a volume as OME-Zarr 0.5 at several scales, one chunk at a time."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Grid
from mpf_gpu.io.writers.volumes import MARK, check_shape, display_range

# A cube serves slices in all three planes alike. One of this side holds 1 MB.
_CHUNK = 64
_AXES = ("z", "y", "x")


def write_zarr(path: Path, volume: NDArray[Any], grid: Grid) -> None:
    """Write float32 at full size, and halved again and again until it fits in one chunk."""
    import zarr
    from zarr.codecs import BloscCodec

    check_shape(volume, grid)
    shapes = [grid.shape]
    while max(shapes[-1]) > _CHUNK:
        depth, rows, cols = ((n + 1) // 2 for n in shapes[-1])
        shapes.append((depth, rows, cols))
    attributes = {"ome": _metadata(path, volume, grid, len(shapes)), "comment": MARK}
    group = zarr.create_group(path, zarr_format=3, attributes=attributes)
    finer: Any = volume
    for level, shape in enumerate(shapes):
        array = group.create_array(
            str(level),
            shape=shape,
            dtype="float32",
            chunks=tuple(min(n, _CHUNK) for n in shape),
            compressors=BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
            dimension_names=_AXES,
        )
        for box in _chunks(shape):
            array[box] = _halve(finer, box) if level else np.asarray(volume[box], np.float32)
        finer = array if level else volume


def _chunks(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    return itertools.product(
        *([slice(k, min(k + _CHUNK, n)) for k in range(0, n, _CHUNK)] for n in shape)
    )


def _halve(finer: Any, box: tuple[slice, ...]) -> NDArray[np.float32]:
    """Return `box` of the means of 2 x 2 x 2 voxels. An odd side's last voxel counts twice."""
    block = np.asarray(finer[tuple(slice(2 * s.start, 2 * s.stop) for s in box)], np.float32)
    for _ in range(3):
        total = block[0::2].copy()
        total[: len(block) // 2] += block[1::2]
        total[: len(block) // 2] /= 2
        block = np.moveaxis(total, 0, -1)
    return block


def _metadata(path: Path, volume: NDArray[Any], grid: Grid, levels: int) -> dict[str, Any]:
    def dataset(level: int) -> dict[str, Any]:
        voxel_mm = grid.voxel_mm * 2**level
        first_mm = grid.origin_mm[::-1] + (voxel_mm - grid.voxel_mm) / 2
        return {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": [voxel_mm] * 3},
                {"type": "translation", "translation": first_mm.tolist()},
            ],
        }

    name, (low, high) = Path(path).name.partition(".")[0], display_range(volume)
    axes = [{"name": axis, "type": "space", "unit": "millimeter"} for axis in _AXES]
    datasets = [dataset(level) for level in range(levels)]
    window = {"start": low, "end": high, "min": min(low, 0), "max": high + 3 * (high - low)}
    return {
        "version": "0.5",
        "multiscales": [{"name": name, "type": "mean", "axes": axes, "datasets": datasets}],
        "omero": {"channels": [{"label": name, "color": "FFFFFF", "window": window}]},
    }
