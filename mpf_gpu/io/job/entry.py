"""From one `[[scan]]` table to a checked description of that scan."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpf_gpu.core import ConeBeam, Floats, InputError, Pose, VectorBeam, note
from mpf_gpu.core.checks import of_type
from mpf_gpu.correction.units import check_fan
from mpf_gpu.io.info import Images, Orientation, ScanInfo, check_detector
from mpf_gpu.io.job.schema import PoseKeys, RawKeys, ScanKeys, StepKeys, checked
from mpf_gpu.io.job.window import apply_window
from mpf_gpu.io.readers.angles import read_angles
from mpf_gpu.io.readers.container import LENGTHS
from mpf_gpu.io.readers.containers import check_is_complete, is_container, read_container
from mpf_gpu.io.readers.files import (
    find,
    find_images,
    first_gap,
    in_number_order,
    in_order_of_angles,
    main_series,
)
from mpf_gpu.io.readers.frames import Frame, open_frames
from mpf_gpu.io.readers.raw import RawLayout, find_raw_files, open_raw_frames, pixel_type
from mpf_gpu.io.readers.scanners import describe_scanner
from mpf_gpu.io.readers.vectors import read_vectors
from mpf_gpu.io.text import blaming

_NO_IMAGES = 'It needs images = "views/*.tif" or scanner = "a scanner\'s folder".'
_OF_A_CIRCLE = (*LENGTHS, "angles_deg", "centre_px", "roll_deg")


def describe_entry(keys: ScanKeys, folder: Path) -> list[ScanInfo]:
    """Describe the scan of `keys`, or a stacked scan's sections. Paths start from `folder`."""
    if keys.flat and keys.air:
        raise InputError("flat and air are both given. Keep one: flat is the better.")
    if keys.line_integrals and (keys.flat or keys.dark or keys.air):
        raise InputError("With line_integrals = true, flat, dark and air have no use. Remove them.")
    if keys.vectors:
        return [_finished(keys, _from_vectors(keys, folder, keys.vectors))]
    # The geometry takes the finer of two pitches, and `apply_window` makes the pixels fit it.
    pitch = min(keys.pixel_mm) if isinstance(keys.pixel_mm, list) else keys.pixel_mm
    square = keys.model_copy(update={"pixel_mm": pitch})
    if not keys.scanner:
        return [_finished(keys, _from_images(square, folder))]
    with blaming("scanner"):
        sections = describe_scanner(_one_path(folder, keys.scanner))
    if len(sections) > 1 and keys.images:
        raise InputError("scanner is a stacked scan. With images, name one section's log.")
    return [_finished(keys, _from_scanner(square, folder, info)) for info in sections]


def _finished(keys: ScanKeys, info: ScanInfo) -> ScanInfo:
    pose, refine = _pose(keys)
    if info.pose:  # A section's lift comes after the pose of the whole stack.
        pose = info.pose @ (pose or Pose())
    check_detector(info)
    if isinstance(info.geometry, ConeBeam) and keys.images:
        info = _in_order_of_angles(info, info.geometry.angles_deg)
    info = apply_window(keys, info)
    if isinstance(info.geometry, ConeBeam):
        check_fan(info.geometry)
    return replace(
        info,
        binning=keys.bin,
        pose=pose,
        hints=info.hints | ({"pose"} if refine else set()),
    )


def _in_order_of_angles(info: ScanInfo, angles_deg: Floats) -> ScanInfo:
    views = info.images.views
    order = in_order_of_angles([view.path for view in views], angles_deg)
    if order is None:
        return info
    note(f"The views of {info.name} were matched to angles_deg by the angles in their names.")
    return replace(info, images=replace(info.images, views=tuple(views[k] for k in order)))


def _from_images(keys: ScanKeys, folder: Path) -> ScanInfo:
    if not keys.images:
        raise InputError(_NO_IMAGES)
    if path := _container_path(folder, keys.images):
        return _from_container(keys, folder, path)
    if missing := [key for key in (*LENGTHS, "angles_deg") if getattr(keys, key) is None]:
        raise InputError(f"With images, {' and '.join(missing)} must be given too.")
    images = _images(keys, folder, Images())
    lengths = {key: getattr(keys, key) for key in LENGTHS}
    geometry = ConeBeam(
        **lengths,
        detector_shape=images.orientation.shape(images.views[0].shape),
        angles_deg=_angles(keys, folder, len(images.views), images.views),
        centre_px=keys.centre_px,
        roll_deg=keys.roll_deg,
    )
    return ScanInfo(_name(images.views[0]), f"images {keys.images}", geometry, images)


def _name(first: Frame) -> str:
    return first.path.absolute().parent.name if first.index is None else first.path.stem


def _from_vectors(keys: ScanKeys, folder: Path, file: str) -> ScanInfo:
    """Describe a scan whose whole geometry is in `file`. Its images may come from anywhere."""
    if needless := [key for key in _OF_A_CIRCLE if getattr(keys, key) is not None]:
        raise InputError(f"With vectors, there is no use for {', '.join(needless)}. Remove one.")
    with blaming("vectors"):
        vectors = read_vectors(_one_path(folder, file))
    source, stored = keys.images or keys.scanner, Images()
    if not source:
        raise InputError(_NO_IMAGES)
    if path := _container_path(folder, source):
        found = read_container(path)
        # The vectors already hold each view's shift.
        views = tuple(replace(view, shift_px=(0.0, 0.0)) for view in found.views)
        stored = Images(views, found.flat, found.dark)
        keys = keys.model_copy(update={"images": None})
    elif keys.scanner:
        with blaming("scanner"):
            info, *others = describe_scanner(_one_path(folder, keys.scanner))
            if others or (info.missing and not keys.images):
                raise InputError(info.missing or "It is a stacked scan. Name one section's log.")
        stored = info.images
    images = _images(keys, folder, stored)
    if len(images.views) != len(vectors):
        gap = _gap(images.views)
        raise InputError(
            f'"{source}" has {len(images.views)} images, but {file} has {len(vectors)} rows'
            + (f", and {gap} is missing" if gap else "")
            + ". Give one row for each image."
        )
    geometry = VectorBeam(vectors, images.orientation.shape(images.views[0].shape))
    return ScanInfo(_name(images.views[0]), f"images {source}, vectors {file}", geometry, images)


def _from_container(keys: ScanKeys, folder: Path, path: Path) -> ScanInfo:
    """Describe a file that holds a whole scan, as a scanner's file whose gaps the job fills."""
    found, given = read_container(path), keys.model_dump(exclude_none=True)
    with blaming(path.name):
        check_is_complete(found, path, given)
    geometry = ConeBeam(
        **{key: given.get(key) or found.lengths[key] for key in LENGTHS},
        detector_shape=found.views[0].shape,
        angles_deg=np.zeros(len(found.views)) if found.angles_deg is None else found.angles_deg,
        centre_px=found.centre_px,
    )
    images, hints = Images(found.views, found.flat, found.dark), frozenset({"centre_px", "sense"})
    info = ScanInfo(path.stem, f"{path} ({found.kind})", geometry, images, hints=hints)
    return _from_scanner(
        keys.model_copy(update={"images": None, "scanner": path.name}), folder, info
    )


def _container_path(folder: Path, pattern: str) -> Path | None:
    found = find(folder, pattern)
    return found[0] if len(found) == 1 and is_container(found[0]) else None


def _from_scanner(keys: ScanKeys, folder: Path, info: ScanInfo) -> ScanInfo:
    images, geometry = (
        _images(keys, folder, info.images),
        of_type("scanner", info.geometry, ConeBeam),
    )
    given = keys.model_dump(include={*LENGTHS, "centre_px", "roll_deg"}, exclude_none=True)
    hints = info.hints.difference(given)
    changes = _turned(geometry, info.images.orientation, images.orientation) | given
    if keys.angles_deg is not None:
        count = len(images.views) or len(geometry.angles_deg)
        changes["angles_deg"] = _angles(keys, folder, count, images.views if keys.images else ())
        hints -= {"sense"}
    elif keys.images:
        _check_count(keys, len(images.views), len(geometry.angles_deg), images.views)
    return replace(
        info,
        geometry=ConeBeam(**(asdict(geometry) | changes)),
        images=images,
        hints=hints,
        missing=None if keys.images else info.missing,
    )


def _turned(geometry: ConeBeam, old: Orientation, new: Orientation) -> dict[str, Any]:
    """Return the changes to a scanner's detector where a job turns its images another way."""
    if old.transpose != new.transpose:
        return {
            "detector_shape": geometry.detector_shape[::-1],
            "centre_px": None,
            "roll_deg": None,
        }
    flips = np.array([old.flip_rows != new.flip_rows, old.flip_cols != new.flip_cols])
    centre, roll, last = geometry.centre_px, geometry.roll_deg, np.add(geometry.detector_shape, -1)
    return {
        "centre_px": centre and np.where(flips, last - centre, centre),
        "roll_deg": roll and roll * (-1) ** flips.sum(),
    }


def _one_path(folder: Path, name: str) -> Path:
    found = find(folder, name)
    if len(found) != 1:
        raise InputError(
            f'"{name}" matches {len(found) or "no"} files in {folder.absolute()}. Name one.'
        )
    return found[0]


def _images(keys: ScanKeys, folder: Path, vendor: Images) -> Images:
    turns = keys.model_dump(include={"transpose", "flip_rows", "flip_cols"}, exclude_none=True)
    raw = _raw_layout(keys)
    flat, dark = _frames("flat", keys.flat, folder, raw), _frames("dark", keys.dark, folder, raw)
    views = vendor.views
    if keys.images:
        with blaming("images"):
            others = {frame.path for frame in flat + dark}
            paths = [path for path in _find(folder, keys.images, raw) if path not in others]
            if not paths:
                raise InputError("It matches only the flat and the dark. Name the views.")
            views = _open(in_number_order(main_series(paths)), raw)
    images = replace(vendor, views=views, orientation=replace(vendor.orientation, **turns))
    if keys.line_integrals:
        return replace(images, flat=(), dark=(), air=None, line_integrals=True)
    if flat or keys.air:
        images = replace(images, flat=flat, air=keys.air)
    return replace(images, dark=dark or vendor.dark)


def _raw_layout(keys: ScanKeys) -> RawLayout | None:
    if keys.raw is None:
        return None
    with blaming("raw"):
        raw = checked(RawKeys, keys.raw)
        return RawLayout((raw.shape[0], raw.shape[1]), pixel_type(raw.dtype), raw.offset)


def _find(folder: Path, pattern: str, raw: RawLayout | None) -> list[Path]:
    return find_raw_files(folder, pattern, raw) if raw else find_images(folder, pattern)


def _open(paths: Sequence[Path], raw: RawLayout | None) -> tuple[Frame, ...]:
    return open_raw_frames(paths, raw) if raw else open_frames(paths)


def _frames(
    key: str, patterns: str | list[str] | None, folder: Path, raw: RawLayout | None
) -> tuple[Frame, ...]:
    if patterns is None:
        return ()
    patterns = [patterns] if isinstance(patterns, str) else patterns
    with blaming(key):
        if len(patterns) == 1 and (file := _container_path(folder, patterns[0])):
            found = read_container(file)
            return (found.flat if key == "flat" else found.dark) or found.views
        return _open([path for one in patterns for path in _find(folder, one, raw)], raw)


def _angles(keys: ScanKeys, folder: Path, count: int, views: Sequence[Frame]) -> Floats:
    with blaming("angles_deg"):
        if isinstance(keys.angles_deg, dict):
            even = checked(StepKeys, keys.angles_deg)
            if not 0 < abs(even.step) < 360:
                raise InputError(f"step is {even.step:g}. Give the degrees between two views.")
            angles = even.start + even.step * np.arange(count, dtype=np.float64)
        elif isinstance(keys.angles_deg, str):
            angles = read_angles(_one_path(folder, keys.angles_deg))
        else:
            angles = np.array(keys.angles_deg, dtype=np.float64)
    if isinstance(keys.angles_deg, dict) and (gap := _gap(views)):
        raise InputError(
            f'"{keys.images}" has {count} images, and {gap} is missing. '
            f"Restore it, or list the {count} angles in angles_deg."
        )
    _check_count(keys, count, len(angles), views)
    return angles


def _gap(views: Sequence[Frame]) -> str | None:
    return first_gap(list(dict.fromkeys(view.path for view in views))) if views else None


def _check_count(keys: ScanKeys, images: int, angles: int, views: Sequence[Frame]) -> None:
    if images != angles:
        gap = _gap(views)
        raise InputError(
            f'"{keys.images or keys.scanner}" has {images} images, but there are {angles} angles'
            + (f", and {gap} is missing" if gap else "")
            + ". Give one angle for each image in angles_deg."
        )


def _pose(keys: ScanKeys) -> tuple[Pose | None, bool]:
    """Return the pose, and whether it is only a hint."""
    if keys.pose is None:
        return None, False
    with blaming("pose"):
        pose = checked(PoseKeys, keys.pose)
        if pose.euler_deg is not None and pose.rotation is not None:
            raise InputError("euler_deg and rotation are both given. Keep one.")
        if pose.euler_deg is not None:
            return Pose.from_euler_deg(pose.euler_deg, pose.translation_mm), pose.refine
        if pose.rotation is None and "translation_mm" not in pose.model_fields_set:
            raise InputError("Give euler_deg or rotation, or leave pose out to have it found.")
        return Pose(pose.rotation, pose.translation_mm), pose.refine
