"""Write a volume as TIFF, NRRD or VGI, with its voxel size and position, a slice at a time."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from mpf_gpu.core import Grid, InputError

MARK = "Written by mpf-gpu"
# A TIFF's offsets have 32 bits, and each slice's page takes some room after the pixels.
_TIFF_BYTES, _PAGE_BYTES = 2**32 - 2**25, 512


def write_tiff(path: Path, volume: NDArray[Any], grid: Grid) -> None:
    """Write a float32 ImageJ stack, which Fiji opens in mm.

    Past 4 GB only the first slice has a page, as ImageJ itself writes: it reads no BigTIFF.
    """
    check_shape(volume, grid)
    low, high = display_range(volume)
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
        software=MARK,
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
    """Write a raw float32 NRRD, whose coordinates in ITK and ParaView are the grid's."""
    check_shape(volume, grid)
    # pynrrd would hold a second copy of the whole volume while it writes.
    header = (
        "NRRD0004",
        f"# {MARK}",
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


def write_vgi(path: Path, volume: NDArray[Any], grid: Grid) -> None:
    """Write a header for VGSTUDIO and Dragonfly, and the float32 values beside it as `.raw`."""
    check_shape(volume, grid)
    raw, low, high = Path(path).with_suffix(".raw"), np.inf, -np.inf
    with raw.open("wb") as file:
        for image in _slices(volume):
            file.write(image.data)
            finite = np.isfinite(image)
            low, high = image.min(where=finite, initial=low), image.max(where=finite, initial=high)
    # VGSTUDIO clips to this range, so it must hold every value.
    low, high = (low, high) if high > low else (min(low, 0), max(high, 0) + 1)
    size, values = np.array(grid.shape[::-1]), _spaced([low, high])
    header = (
        "{volume1}",
        "[representation]",
        f"size = {_spaced(size)}",
        "datatype = float",
        f"datarange = {values}",
        "bitsperelement = 32",
        "[file1]",
        "RegionOfInterestStart = 0 0 0",
        f"RegionOfInterestEnd = {_spaced(size - 1)}",
        "FileFormat = raw",
        f"Size = {_spaced(size)}",
        f"Name = {raw.name}",
        "Datatype = float",
        f"datarange = {values}",
        "BitsPerElement = 32",
        "{volumeprimitive1}",
        "[geometry]",
        "status = visible",
        # Scanners' own headers give these two in voxels.
        f"position = {_spaced(np.array(grid.centre_mm) / grid.voxel_mm)}",
        f"center = {_spaced(size / 2)}",
        f"resolution = {_spaced([grid.voxel_mm] * 3)}",
        "unit = mm",
        "[volume]",
        "volume = volume1",
        "[description]",
        f"text = {MARK}",
    )
    Path(path).write_text("\n".join(header) + "\n", encoding="utf-8", newline="\r\n")


def check_shape(volume: NDArray[Any], grid: Grid) -> None:
    """Refuse a volume that is not of its grid's shape."""
    if volume.shape != grid.shape:
        raise InputError(f"The volume has shape {volume.shape}, but its grid has {grid.shape}.")


def _slices(volume: NDArray[Any]) -> Iterator[NDArray[np.float32]]:
    return (np.ascontiguousarray(image, "<f4") for image in volume)


def display_range(volume: NDArray[Any]) -> tuple[float, float]:
    """Return the grey values to open with. Fiji would take those of the first slice: air."""
    sample = volume[tuple(slice(n // 128, None, max(n // 64, 1)) for n in volume.shape)]
    low, high = np.quantile(np.nan_to_num(sample.astype(np.float32)), [0.005, 0.995]).tolist()
    return low, high if high > low else low + 1


def _spaced(numbers: Iterable[float]) -> str:
    return " ".join(np.format_float_positional(float(n), trim="-") for n in numbers)
