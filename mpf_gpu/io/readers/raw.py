"""Files that hold nothing but pixels, whose shape and type a job gives."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpf_gpu.core import InputError
from mpf_gpu.io.limits import MAX_VIEWS, within
from mpf_gpu.io.readers.files import IMAGE_SUFFIXES, JPEG_SUFFIXES, find_files
from mpf_gpu.io.readers.frames import Frame, open_frames
from mpf_gpu.io.text import blaming


@dataclass(frozen=True)
class RawLayout:
    """One or more images of `shape` and `dtype` in each file, after `offset` bytes."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    offset: int

    @property
    def image_bytes(self) -> int:
        """The size of one image."""
        return math.prod(self.shape) * self.dtype.itemsize


def pixel_type(name: str) -> np.dtype[Any]:
    """Return NumPy's type of that name, little-endian unless the name starts with >."""
    known = {
        alias: dtype
        for dtype in map(np.dtype, ("u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"))
        for alias in (dtype.name, dtype.str[1:])
    }
    if (dtype := known.get(name.lower().removeprefix("<").removeprefix(">"))) is None:
        raise InputError(
            f'dtype = "{name:.40}" is not a type of pixel. Give one like "uint16" or "float32", '
            'or ">uint16" if the high byte comes first.'
        )
    return dtype.newbyteorder(">" if name.startswith(">") else "<")


def find_raw_files(folder: Path, pattern: str, layout: RawLayout) -> list[Path]:
    """Return the files that match, less those of other kinds, such as logs, that lie among them."""
    files = find_files(folder, pattern)
    sizes: Counter[str] = Counter()
    for path in files:
        sizes[_kind(path)] += path.stat().st_size
    headerless = [kind for kind in sizes if kind != "image" and sizes[kind] >= layout.image_bytes]
    kind = max(headerless or sizes, key=sizes.__getitem__)
    return [path for path in files if _kind(path) == kind]


def _kind(path: Path) -> str:
    suffix = path.suffix.lower()
    return "image" if suffix in IMAGE_SUFFIXES + JPEG_SUFFIXES else suffix.strip("0123456789")


def open_raw_frames(paths: Sequence[Path], layout: RawLayout) -> tuple[Frame, ...]:
    """Return the images in these files. A flat or a dark may be an ordinary image all the same."""
    if _kind(paths[0]) == "image":
        return open_frames(paths)
    frames: list[Frame] = []
    for path in paths:
        with blaming(path):
            size = path.stat().st_size
            count, rest = divmod(size - layout.offset, layout.image_bytes)
            if count < 1 or rest:
                raise InputError(
                    f"It has {size} bytes, which is not an offset of {layout.offset} and whole "
                    f"images of {layout.shape[0]} x {layout.shape[1]} {layout.dtype.name} "
                    f"({layout.image_bytes} bytes each). Check raw, or copy the file again."
                )
        within("The number of images", len(frames) + count, MAX_VIEWS)
        frames += [
            Frame(
                path,
                layout.shape,
                layout.dtype,
                k if count > 1 else None,
                pixels_at=layout.offset + k * layout.image_bytes,
            )
            for k in range(count)
        ]
    return tuple(frames)
