"""Single images in TIFF, PNG, JPEG and .npy files: what their headers say, and their pixels."""

import logging
import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray

from mpf_gpu.core import InputError
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_VIEWS, within
from mpf_gpu.io.readers.files import UNREADABLE_ADVICE
from mpf_gpu.io.text import blaming

# No stream of these codecs grows by more than this when it is unpacked.
_DEFLATE_GROWTH, _ANY_GROWTH = 1040, 40_000
_TIFF_GROWTH = {1: 1, 8: _DEFLATE_GROWTH, 32946: _DEFLATE_GROWTH, 32773: 128, 5: 3000}
_MARKS = {
    "tiff": (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+"),
    "png": (b"\x89PNG",),
    "jpeg": (b"\xff\xd8\xff",),
    "npy": (b"\x93NUMPY",),
}
# Compression alone makes the colours of a grey JPEG differ by up to this much, on average.
_JPEG_TINT = 2.0

# Without a handler, Python prints tifffile's remarks on vendors' private tags.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Frame:
    """One image in a file.

    Attributes:
        index: Its place in a stack, or `None` if it is alone in its file.
        pixels_at: Where its pixels start, if they lie there uncompressed and in order.
        page_at: Where its TIFF page starts, in a stack of any other kind.
        load: Returns its pixels, in a file that holds a whole scan.
        shift_px: The (rows, columns) by which its scanner says to move it, once it is corrected.
    """

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    index: int | None = None
    pixels_at: int | None = None
    page_at: int | None = None
    load: Callable[[], NDArray[Any]] | None = field(default=None, compare=False)
    shift_px: tuple[float, float] = (0.0, 0.0)

    def __str__(self) -> str:
        return f"{self.path}" + ("" if self.index is None else f", image {self.index + 1}")


def open_frames(paths: Sequence[Path]) -> tuple[Frame, ...]:
    """List the images in these files, from their headers. All must be of one size and type."""
    frames = _frames_in(paths[0])
    alone, size = len(frames) == 1, paths[0].stat().st_size
    for path in paths[1:]:
        # A file as long as the first is like it. `read_frame` would still notice if it were not.
        if alone and path.is_file() and path.stat().st_size == size:
            frames.append(Frame(path, frames[0].shape, frames[0].dtype))
        else:
            frames += _frames_in(path)
        within("The number of images", len(frames), MAX_VIEWS)
    for frame in frames:
        if _kind(frame) != _kind(frames[0]):
            raise InputError(
                f"{frame} has {_kind(frame)}, but {frames[0].path.name} has {_kind(frames[0])}. "
                "Remove the one that is not of this scan."
            )
    return tuple(frames)


def read_frame(frame: Frame) -> NDArray[Any]:
    """Read the image's pixels, as they are stored."""
    with decoding(frame):
        image = _grey(frame.load() if frame.load else _pixels(frame))
        found = replace(frame, shape=(image.shape[0], image.shape[1]), dtype=image.dtype)
        if _kind(found) != _kind(frame):
            raise InputError(f"It has {_kind(found)}, but the others have {_kind(frame)}.")
    return image


def _kind(frame: Frame) -> str:
    return f"{frame.shape[0]} x {frame.shape[1]} pixels of {frame.dtype.name}"


@contextmanager
def decoding(where: object) -> Iterator[None]:
    """Turn whatever a decoder raises into an `InputError` that begins with `where`."""
    with blaming(where):
        try:
            yield
        except (InputError, FileNotFoundError, PermissionError):
            raise
        except Exception as error:  # The decoders raise a dozen kinds on a damaged file.
            raise InputError(f"The file is damaged ({error!s:.80}). Copy it again.") from None


def _format(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise InputError("This is not a file. Name image files.")
    with path.open("rb") as file:
        start = file.read(6)
    for name, marks in _MARKS.items():
        if start.startswith(marks):
            return name
    if not start:
        raise InputError("The file is empty. Copy it again.")
    raise InputError(f"This is not a TIFF, PNG, JPEG or .npy file. {UNREADABLE_ADVICE}")


def _frames_in(path: Path) -> list[Frame]:
    with decoding(path):
        read = {"tiff": _tiff_frames, "png": _png_frames, "jpeg": _jpeg_frames, "npy": _npy_frames}
        frames = read[_format(path)](path)
        if frames[0].dtype.kind not in "uif":
            raise InputError(f"It holds {frames[0].dtype}. Save 8, 16 or 32-bit grey values.")
    return frames if len(frames) > 1 else [replace(frames[0], index=None)]


def _detector_shape(shape: Sequence[int]) -> tuple[int, int]:
    return (
        within("The number of rows", shape[0], MAX_DETECTOR_SIDE),
        within("The number of columns", shape[1], MAX_DETECTOR_SIDE),
    )


def check_holds(promised_bytes: int, held_bytes: int) -> None:
    """Refuse a header that promises more bytes than its file can hold."""
    if promised_bytes > held_bytes:
        raise InputError("Its header promises more than the file holds. Copy it again.")


def _plain_frames(
    path: Path, shape: Sequence[int], dtype: np.dtype[Any], start: int
) -> list[Frame]:
    if len(shape) < 2 or sum(n > 1 for n in shape[:-2]) > 1:
        raise InputError(f"Its shape is {tuple(shape)}. Save it as (views, rows, columns).")
    detector = _detector_shape(shape[-2:])
    count = within("The number of images", math.prod(shape[:-2]), MAX_VIEWS)
    step = math.prod(detector) * dtype.itemsize
    check_holds(start + count * step, path.stat().st_size)
    return [Frame(path, detector, dtype, k, pixels_at=start + k * step) for k in range(count)]


def _npy_frames(path: Path) -> list[Frame]:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read(file)
        frames = _plain_frames(path, shape, dtype, file.tell())
    return [replace(frame, pixels_at=None) for frame in frames] if fortran_order else frames


def _png_frames(path: Path) -> list[Frame]:
    with path.open("rb") as file:
        cols, rows, bits = struct.unpack(">16xIIB", file.read(25))
    detector = _detector_shape((rows, cols))
    check_holds(rows * cols * bits // 8, path.stat().st_size * _DEFLATE_GROWTH)
    return [Frame(path, detector, np.dtype(np.uint16 if bits == 16 else np.uint8))]


def _jpeg_frames(path: Path) -> list[Frame]:
    data, at = path.read_bytes(), 2
    # Each segment has a marker and a length, and the first of these markers gives the size.
    while not (0xC0 <= data[at + 1] <= 0xCF and data[at + 1] not in (0xC4, 0xC8, 0xCC)):
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4], "big")
    bits, rows, cols = struct.unpack_from(">BHH", data, at + 4)
    detector = _detector_shape((rows, cols))
    check_holds(rows * cols, len(data) * _DEFLATE_GROWTH)
    # The decoder would fill what is missing with grey.
    if data.rfind(b"\xff\xd9") < at:
        raise InputError("The file is cut short. Copy it again.")
    return [Frame(path, detector, np.dtype(np.uint16 if bits > 8 else np.uint8))]


def _jpeg_pixels(path: Path) -> NDArray[Any]:
    _jpeg_frames(path)
    image = np.asarray(imagecodecs.jpeg8_decode(path.read_bytes()))
    if image.ndim == 3 and np.ptp(image[..., :3], axis=2).mean() <= _JPEG_TINT:
        return np.asarray(np.rint(image[..., :3].mean(axis=2)), image.dtype)
    return image


def _check_last_page(tiff: tifffile.TiffFile, pages: int) -> None:
    """Refuse a stack whose last page points to one more, which tifffile passes over in silence."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    if pages > 1 and pointer != bytes(tiff.tiff.offsetsize):
        raise InputError(f"The stack is cut short after {pages} images. Copy it again.")


def _tiff_frames(path: Path) -> list[Frame]:
    with tifffile.TiffFile(path) as tiff:
        first = tiff.pages.first
        frame = _page_frame(path, first, tiff.filehandle.size)
        if tiff.is_imagej or tiff.is_shaped:
            # Such a stack may have a page for its first image only, as ImageJ's have above 4 GB.
            images = (tiff.imagej_metadata or {}).get("images", 1)
            if first.is_final:
                check_holds(images * first.nbytes, tiff.filehandle.size)
            series = tiff.series[0]
            if len(tiff.series) == 1 and series.dataoffset and series.shape[-2:] == frame.shape:
                dtype = frame.dtype.newbyteorder(tiff.byteorder)
                return _plain_frames(path, series.shape, dtype, series.dataoffset)
        frames: list[Frame] = []
        for count, page in enumerate(tiff.pages, start=1):
            within("The number of images", count, MAX_VIEWS)
            if not (frames and page.aspage().is_reduced):
                found = _page_frame(path, page.aspage(), tiff.filehandle.size)
                frames.append(replace(found, index=len(frames), page_at=page.offset))
        _check_last_page(tiff, len(frames))
        return frames


def _page_frame(path: Path, page: tifffile.TiffPage, file_bytes: int) -> Frame:
    detector = _detector_shape((page.imagelength, page.imagewidth))
    if page.dtype is None or page.imagedepth != 1 or page.samplesperpixel > 4:
        raise InputError("Its pixels are of an unknown kind. Save 8, 16 or 32-bit grey values.")
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    check_holds(max(start + length for start, length in pieces), file_bytes)
    growth = _TIFF_GROWTH.get(page.compression, _ANY_GROWTH)
    held = min(sum(page.databytecounts), file_bytes) * growth
    check_holds(max(page.size, math.prod(page.chunks)) * page.bitspersample // 8, held)
    return Frame(path, detector, page.dtype)


def _pixels(frame: Frame) -> NDArray[Any]:
    if frame.pixels_at is not None:
        count = math.prod(frame.shape)
        flat = np.fromfile(frame.path, frame.dtype, count, offset=frame.pixels_at)
        return flat.reshape(frame.shape)
    match _format(frame.path):
        case "png":
            _png_frames(frame.path)
            return np.asarray(imagecodecs.png_decode(frame.path.read_bytes()))
        case "jpeg":
            return _jpeg_pixels(frame.path)
        case "npy":
            stack = np.load(frame.path, mmap_mode="r").squeeze()
            return np.array(stack if frame.index is None else stack[frame.index])
    with tifffile.TiffFile(frame.path) as tiff:
        page = tiff.pages.first
        if frame.index and frame.page_at:  # Walking the chain of pages for each would be quadratic.
            tiff.filehandle.seek(frame.page_at)
            page = tifffile.TiffPage(tiff, index=frame.index)
        _page_frame(frame.path, page, tiff.filehandle.size)
        image = page.asarray(maxworkers=1)
        return np.moveaxis(image, 0, -1) if page.axes.startswith("S") else image


def _grey(image: NDArray[Any]) -> NDArray[Any]:
    """Return one channel of a grey image that was saved with colour or alpha."""
    if image.ndim == 2:
        return image
    if image.shape[2] > 2 and (image[..., :3] != image[..., :1]).any():
        raise InputError("It is a colour image. Export the detector's grey values.")
    return image[..., 0]
