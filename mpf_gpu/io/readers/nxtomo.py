"""NeXus's NXtomo: one stack of images, and a key that tells its views from its flats and darks."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats, InputError
from mpf_gpu.io.readers import hdf5, vendor
from mpf_gpu.io.readers.container import Container

_VIEW, _FLAT, _DARK = 0, 1, 2
_DETECTOR = "instrument/detector"
_MOST_ENTRIES = 1000
# Where the file does not give the pixel's size, a stage that moves less than this stands still.
_STILL_MM = 0.01


def read(path: Path, root: hdf5.Node) -> Container | None:
    """Return the file's contents, or `None` if it is not of this format."""
    entries = _entries(root)
    if not entries:
        return None
    if len(entries) > 1:
        raise InputError(
            f"It holds the scans {', '.join(entries[:4]):.200}. Save each in a file of its own."
        )
    entry = root[entries[0]]
    images = hdf5.frames(path, entry, f"{_DETECTOR}/data", entries[0])
    keys = _keys(entry, len(images))
    views, flat, dark = (
        tuple(images[k] for k in np.flatnonzero(keys == key)) for key in (_VIEW, _FLAT, _DARK)
    )
    if not views:
        raise InputError(f"By its image_key, {_DETECTOR}/data holds no views. Name another file.")
    angles = _for_views(hdf5.numbers(entry, "sample/rotation_angle", hdf5.DEGREES), keys)
    lengths = _lengths(entry)
    axis = hdf5.numbers(entry, f"{_DETECTOR}/x_rotation_axis_pixel_position")
    col = float(axis[0]) if axis is not None and 0 < axis[0] < views[0].shape[1] else None
    return Container(
        "NXtomo", views, flat, dark, angles, lengths, col, _motion(entry, keys, lengths)
    )


def _entries(root: hdf5.Node) -> list[str]:
    """Return the paths of the NXtomo entries: at the top, or else one level down."""
    tops = _groups(root, "")
    if found := [name for name, group in tops.items() if _is_nxtomo(group)]:
        return found
    below = (_groups(group, name) for name, group in tops.items())
    return [name for groups in below for name, group in groups.items() if _is_nxtomo(group)]


def _groups(parent: hdf5.Node, at: str) -> dict[str, hdf5.Node]:
    found = {}
    for name in list(parent)[:_MOST_ENTRIES]:
        # NeXus files are full of links to what other instruments wrote. Only the scan's matter.
        with suppress(InputError):
            if (node := hdf5.child(parent, name)) is not None and hasattr(node, "keys"):
                found[f"{at}/{name}"] = node
    return found


def _is_nxtomo(group: hdf5.Node) -> bool:
    told = (hdf5.child(group, "definition"), group.attrs.get("definition"))
    return any(hdf5.text(value) == "NXtomo" for value in told)


def _keys(entry: hdf5.Node, count: int) -> NDArray[np.float64]:
    """Return each image's key. That for control marks the views of an alignment with -1."""
    if not count:
        raise InputError(f"Its {_DETECTOR}/data is missing or empty. Copy the file again.")
    for name in ("image_key_control", "image_key"):
        if (keys := hdf5.numbers(entry, f"{_DETECTOR}/{name}")) is not None:
            if len(keys) != count:
                raise InputError(f"Its {name} has {len(keys)} entries for {count} images. Mend it.")
            return keys
    raise InputError(f"Its {_DETECTOR}/image_key is missing, so its views cannot be told. Mend it.")


def _for_views(values: Floats | None, keys: Floats) -> Floats | None:
    """Return a finite value for each view, from a list with one for each image or each view."""
    if values is not None and len(values) == len(keys):
        values = values[keys == _VIEW]
    if values is None or len(values) != np.count_nonzero(keys == _VIEW):
        return None
    return values if np.isfinite(values).all() else None


def _lengths(entry: hdf5.Node) -> dict[str, float]:
    def length(path: str) -> float:
        values = hdf5.numbers(entry, path, hdf5.MILLIMETRES)
        return np.nan if values is None else float(np.median(np.abs(values)))

    across, down = (length(f"{_DETECTOR}/{axis}_pixel_size") for axis in "xy")
    # Both distances are from the sample.
    to_axis, beyond = length("instrument/source/distance"), length(f"{_DETECTOR}/distance")
    lengths = {
        "source_object_mm": to_axis,
        "source_detector_mm": to_axis + beyond if to_axis > 0 else np.nan,
        "pixel_mm": vendor.square_pitch(across, down) if across > 0 and down > 0 else across,
    }
    return {key: value for key, value in lengths.items() if value > 0}


def _motion(entry: hdf5.Node, keys: Floats, lengths: dict[str, float]) -> str | None:
    """Return the translation that changes by more than a pixel between views, if one does."""
    still = lengths.get("pixel_mm", _STILL_MM)
    if {"pixel_mm", "source_detector_mm"} <= lengths.keys():
        still *= lengths["source_object_mm"] / lengths["source_detector_mm"]
    for name in (f"sample/{axis}_translation" for axis in "xyz"):
        places = _for_views(hdf5.numbers(entry, name, hdf5.MILLIMETRES | {"": 1.0}), keys)
        if places is not None and np.ptp(places) > still:
            return name
    return None
