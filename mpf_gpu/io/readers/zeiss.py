"""Zeiss Xradia: NAME.txrm, which holds the views, their shifts and the flats."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats, InputError, note, warn
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_VIEWS, within
from mpf_gpu.io.readers.compound import CompoundFile
from mpf_gpu.io.readers.container import LENGTHS, PARALLEL_WIDTHS, Container
from mpf_gpu.io.readers.frames import Frame, check_holds

_TYPES = {3: "u1", 4: "<i2", 5: "<u2", 10: "<f4"}
_CONE_BEAM, _VIEWS_A_FOLDER = 1, 100
# Less than this change of a distance between views is the encoders' noise.
_STEADY = 1e-3


def read(path: Path) -> Container:
    """Return the contents of a .txrm file, or the one image of a .xrm file."""
    file = CompoundFile(path)
    if path.suffix.lower() == ".txm":
        raise InputError("It holds a reconstructed volume. Name the .txrm file of its views.")
    shape = (
        within("ImageHeight", _whole(file, "ImageInfo/ImageHeight"), MAX_DETECTOR_SIDE),
        within("ImageWidth", _whole(file, "ImageInfo/ImageWidth"), MAX_DETECTOR_SIDE),
    )
    count = _view_count(file)
    names = [f"ImageData{k // _VIEWS_A_FOLDER + 1}/Image{k + 1}" for k in range(count)]
    views = _frames(file, names, shape, "ImageInfo/DataType")
    if path.suffix.lower() == ".xrm":
        return Container("Zeiss", views)
    if _whole(file, "ImageInfo/AcquisitionMode", 0):
        raise InputError("By its AcquisitionMode, it holds no tomography. Name a file that does.")
    lengths, motion = _lengths(file, count, shape[1])
    keys = (f"{folder}/CenterShift" for folder in ("AutoRecon", "ReconSettings"))
    shift = next((_floats(file, key, 1)[0] for key in keys if file.size(key)), 0.0)
    return Container(
        "Zeiss",
        _with_shifts(file, views),
        flat=_flats(file, shape),
        # They are the part's angles, and ours are the source's.
        angles_deg=-_floats(file, "ImageInfo/Angles", count),
        lengths=lengths,
        axis_col=(shape[1] - 1) / 2 - shift if 0 < abs(shift) < shape[1] else None,
        motion=motion,
    )


def _view_count(file: CompoundFile) -> int:
    planned = within("NoOfImages", _whole(file, "ImageInfo/NoOfImages"), MAX_VIEWS)
    taken = _whole(file, "ImageInfo/ImagesTaken", planned)
    if 0 < taken < planned:
        warn(f"{file.path}: the scan was stopped after {taken} of its {planned} views.")
        return taken
    return planned


def _lengths(file: CompoundFile, count: int, cols: int) -> tuple[dict[str, float], str | None]:
    """Return the lengths, and the key of a distance that changes from view to view."""
    at_axis = _floats(file, "ImageInfo/PixelSize", 1)[0] / 1000
    if not at_axis > 0:
        return {}, None
    if _whole(file, "ImageInfo/XrayGeometry", _CONE_BEAM) != _CONE_BEAM:
        far = PARALLEL_WIDTHS * cols * at_axis
        note(f"{file.path} has a parallel beam, which is taken as a source {far:.4g} mm away.")
        return dict(zip(LENGTHS, (far, far, at_axis), strict=True)), None
    keys = ("StoRADistance", "DtoRADistance")
    source, detector = (np.abs(_floats(file, f"ImageInfo/{key}", count)) for key in keys)
    to_axis, to_detector = float(np.median(source)), float(np.median(source + detector))
    if not to_axis > 0:
        return {}, None
    moving = (
        k for k, d in zip(keys, (source, detector), strict=True) if np.ptp(d) > _STEADY * to_axis
    )
    lengths = (to_axis, to_detector, at_axis * to_detector / to_axis)
    return dict(zip(LENGTHS, lengths, strict=True)), next(moving, None)


def _with_shifts(file: CompoundFile, views: tuple[Frame, ...]) -> tuple[Frame, ...]:
    keys = ("Alignment/Y-Shifts", "Alignment/X-Shifts")
    down, across = (
        _floats(file, key, len(views)) if file.size(key) else np.zeros(len(views)) for key in keys
    )
    for key, shifts, size in zip(keys, (down, across), views[0].shape, strict=True):
        if (most := np.abs(shifts).max()) > size / 2:
            raise InputError(
                f"By {key}, a view moves {most:g} of its {size} pixels. Copy it again."
            )
    return tuple(
        replace(view, shift_px=(float(rows), float(cols)))
        for view, rows, cols in zip(views, down, across, strict=True)
    )


def _flats(file: CompoundFile, shape: tuple[int, int]) -> tuple[Frame, ...]:
    """Return the flats that were taken during the scan, or else the single one."""
    names: list[str] = []
    while file.size(name := f"MultiReferenceData/Image{len(names) + 1}"):
        names.append(name)
    if names:
        return _frames(file, names, shape, "MultiReferenceData/DataType")
    if file.size("ReferenceData/Image"):
        return _frames(file, ["ReferenceData/Image"], shape, "ReferenceData/DataType")
    return ()


def _frames(
    file: CompoundFile, names: list[str], shape: tuple[int, int], type_key: str
) -> tuple[Frame, ...]:
    if (code := _whole(file, type_key)) not in _TYPES:
        raise InputError(f"Its {type_key} is {code}, which is unknown. Export the views as TIFF.")
    dtype = np.dtype(_TYPES[code])
    image_bytes = shape[0] * shape[1] * dtype.itemsize
    check_holds(len(names) * image_bytes, file.path.stat().st_size)
    for name in names:
        if (size := file.size(name)) != image_bytes:
            raise InputError(
                f"Its {name} has {size} bytes, where {shape[0]} x {shape[1]} pixels of "
                f"{dtype.name} take {image_bytes}. Copy the file again."
            )
    return tuple(
        Frame(file.path, shape, dtype, k, load=partial(_image, file, name, shape, dtype))
        for k, name in enumerate(names)
    )


def _image(
    file: CompoundFile, name: str, shape: tuple[int, int], dtype: np.dtype[Any]
) -> NDArray[Any]:
    return file.array(name, dtype, shape[0] * shape[1]).reshape(shape)


def _whole(file: CompoundFile, name: str, default: int | None = None) -> int:
    return int(file.array(name, "<u4", 1)[0]) if default is None or file.size(name) else default


def _floats(file: CompoundFile, name: str, count: int) -> Floats:
    values = file.array(name, "<f4", count)
    if not (np.isfinite(values).all() and np.abs(values).max() < 1e9):
        raise InputError(f"Its {name} holds a number that is not finite. Copy the file again.")
    return values.astype(np.float64)
