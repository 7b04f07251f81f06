"""Write a volume with its voxel size and position, one slice at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from mpf_gpu.core import Grid, InputError

_MARK = "Written by mpf-gpu"
# A TIFF's offsets have 32 bits, and each slice's page takes some room after the pixels.
_TIFF_BYTES, _PAGE_BYTES = 2**32 - 2**25, 512


def write_tiff(path: Path, volume: NDArray[Any], grid: Grid) -> None:
    """A float32 ImageJ stack, which Fiji opens in mm.

    Past 4 GB only the first slice has a page, as ImageJ itself writes: it reads no BigTIFF.
    """
    _check(volume, grid)
    low, high = _window(volume)
    x, y, z = (-grid.origin_mm / grid.voxel_mm).tolist()
    tifffile.imwrite(
        path,
        _slices(volume),
        shape=grid.shape,
        dtype="<f4",
        byteorder="<",
        imagej=True,
        truncate=4 * grid.size + _PAGE_BYTES * grid.shape[0] > _TIFF_BYTES,
        resolution=(1 / grid.voxel_mm, 1 / grid.voxel_mm),
        software=_MARK,
        metadata={
            "axes": "ZYX",
            "unit": "mm",
            "spacing": grid.voxel_mm,
            "xorigin": x,
            "yorigin": y,
            "zorigin": z,
            "min": low,
            "max": high,
        },
    )


def write_nrrd(path: Path, volume: NDArray[Any], grid: Grid) -> None:
    """A raw float32 NRRD, whose physical coordinates in ITK and ParaView are the grid's."""
    _check(volume, grid)
    # pynrrd would hold a second copy of the whole volume while it writes.
    header = (
        "NRRD0004",
        f"# {_MARK}",
        "type: float",
        "dimension: 3",
        "space: left-posterior-superior",
        "sizes: {} {} {}".format(*grid.shape[::-1]),
        "space directions: ({0},0,0) (0,{0},0) (0,0,{0})".format(grid.voxel_mm),  # noqa: UP032
        "kinds: domain domain domain",
        "endian: little",
        "encoding: raw",
        'space units: "mm" "mm" "mm"',
        "space origin: ({},{},{})".format(*grid.origin_mm.tolist()),
    )
    with Path(path).open("wb") as file:
        file.write("\n".join(header).encode() + b"\n\n")
        for image in _slices(volume):
            file.write(image.data)


def is_ours(path: Path) -> bool:
    """Whether one of these writers made the file, and no other program has saved it since."""
    with path.open("rb") as file:
        return _MARK.encode() in file.read(4096)


def _check(volume: NDArray[Any], grid: Grid) -> None:
    if volume.shape != grid.shape:
        raise InputError(f"The volume has shape {volume.shape}, but its grid has {grid.shape}.")


def _slices(volume: NDArray[Any]) -> Iterator[NDArray[np.float32]]:
    return (np.ascontiguousarray(image, "<f4") for image in volume)


def _window(volume: NDArray[Any]) -> tuple[float, float]:
    """The greys to open with. Left to itself, Fiji takes those of the first slice, which is air."""
    sample = volume[tuple(slice(n // 128, None, max(n // 64, 1)) for n in volume.shape)]
    low, high = np.quantile(np.nan_to_num(sample.astype(np.float32)), [0.005, 0.995]).tolist()
    return low, high if high > low else low + 1
