"""DataExchange: /exchange/data, with data_white, data_dark and theta beside it."""

from pathlib import Path

import numpy as np

from mpf_gpu.core import InputError
from mpf_gpu.io.readers import hdf5
from mpf_gpu.io.readers.container import Container
from mpf_gpu.io.readers.frames import Frame


def read(path: Path, root: hdf5.Node) -> Container | None:
    """Return the file's contents, or `None` if it is not of this format."""
    if hdf5.child(root, "exchange/data") is None:
        return None
    group = root["exchange"]
    views, flat, dark = (_images(path, group, name) for name in ("data", "data_white", "data_dark"))
    if not views:
        raise InputError("/exchange/data is empty. Copy the file again.")
    angles = hdf5.numbers(group, "theta", hdf5.DEGREES)
    # Beamlines leave a list that is no use where a scan was stopped. A job can stand in for it.
    usable = angles is not None and len(angles) == len(views) and np.isfinite(angles).all()
    return Container("DataExchange", views, flat, dark, angles if usable else None)


def _images(path: Path, group: hdf5.Node, name: str) -> tuple[Frame, ...]:
    """Return the images, along the axis that the attribute "axes" calls theta."""
    dataset = hdf5.child(group, name)
    axes = [] if dataset is None else hdf5.text(dataset.attrs.get("axes")).split(":")
    axis = next((k for k, title in enumerate(axes[:3]) if title.startswith("theta")), 0)
    return hdf5.frames(path, group, name, "/exchange", axis)
