"""HDF5 files: links, numbers with units, and stacks of images, each checked before it is read.

The library answers with zeros for data that was never written or lies in a file that is missing.
Those would pass for views, so they are refused here.
"""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats, InputError
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_NUMBER, MAX_VIEWS, within
from mpf_gpu.io.readers.frames import Frame, check_holds

Node: TypeAlias = Any
"""A group or a dataset of h5py."""

DEGREES = {"": 1.0, "deg": 1.0, "degree": 1.0, "°": 1.0} | dict.fromkeys(
    ("rad", "radian"), 180 / math.pi
)
MILLIMETRES = {
    unit: mm
    for mm, units in (
        (1e3, "m meter metre"),
        (10.0, "cm centimeter centimetre"),
        (1.0, "mm millimeter millimetre"),
        (1e-3, "um μm micron micrometer micrometre"),
        (1e-6, "nm nanometer nanometre"),
    )
    for unit in units.split()
}
_MOST_GROWTH, _MOST_NESTING, _MOST_TEXT = 40_000, 4, 1000
_SLAB_BYTES = 1 << 26


@contextmanager
def opened(path: Path) -> Iterator[Node]:
    """Open a file to read, and yield its root group."""
    import h5py

    with path.open("rb"):  # h5py's own errors do not tell a lack of permission from damage.
        if not h5py.is_hdf5(path):
            raise InputError("This is not an HDF5 file, or its start is damaged. Copy it again.")
    with h5py.File(path, "r") as root:
        yield root


def child(group: Node, path: str) -> Node | None:
    """Return what lies at `path` below `group`, or `None`. A link that leads nowhere is refused."""
    import h5py

    for name in filter(None, path.split("/")):
        link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
        if link is None:
            return None
        where = f"{group.name.rstrip('/')}/{name}"
        if isinstance(link, h5py.ExternalLink):
            _linked_file(group, link.filename, where)
        if (group := group.get(name)) is None:
            file = f" in {link.filename:.200}" if isinstance(link, h5py.ExternalLink) else ""
            raise InputError(
                f"{where} cannot be opened: it is damaged, or links to something{file} that is "
                "missing. Copy all of the scan's files again."
            )
    return group


def is_dataset(node: Node | None) -> bool:
    """Return whether `node` holds values."""
    return getattr(node, "shape", None) is not None


def text(value: Any) -> str:
    """Return an attribute or a dataset of one string as text, and anything else as ""."""
    if is_dataset(value) and not isinstance(value, bytes | str):
        short = value.size == 1 and value.dtype.itemsize <= _MOST_TEXT
        value = np.ravel(value[()])[0] if short and value.dtype.kind in "OSU" else ""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else ""


def numbers(group: Node, path: str, units: Mapping[str, float] | None = None) -> Floats | None:
    """Return a list of numbers, scaled by the entry in `units` for its attribute "units".

    It is `None` if the list is absent, or has no unit and `units` has no entry "".
    """
    if not is_dataset(dataset := child(group, path)):
        return None
    assert dataset is not None
    if dataset.dtype.kind not in "uif":
        raise InputError(f"{dataset.name} does not hold numbers. Mend the file.")
    within(f"The length of {dataset.name}", dataset.size, MAX_VIEWS)
    _check_stored(dataset)
    scale = 1.0
    if units is not None:
        unit = text(dataset.attrs.get("units", dataset.attrs.get("unit"))).casefold()
        if not unit and unit not in units:
            return None
        if not (scale := units.get(unit) or units.get(unit.removesuffix("s"), 0)):
            raise InputError(f'{dataset.name} is in "{unit:.20}", which is not a known unit of it.')
    with np.errstate(all="ignore"):
        values = np.ravel(dataset[()]).astype(np.float64) * scale
    return np.where(np.abs(values) < MAX_NUMBER, values, np.nan)


def frames(path: Path, group: Node, name: str, at: str, axis: int = 0) -> tuple[Frame, ...]:
    """Return the images of dataset `name`, along `axis`. `at` is `group`'s path in file `path`."""
    if (dataset := child(group, name)) is None:
        return ()
    shape = list(getattr(dataset, "shape", None) or ())
    if len(shape) not in (2, 3) or dataset.dtype.kind not in "uif":
        raise InputError(f"{at}/{name} is not a stack of grey images. Mend the file.")
    count = shape.pop(axis) if len(shape) == 3 else 1
    if not count:
        return ()
    within(f"The number of images in {at}/{name}", count, MAX_VIEWS)
    rows, cols = (within(f"A side of {at}/{name}", n, MAX_DETECTOR_SIDE) for n in shape)
    depth = _check_stored(dataset, axis)
    depth = max(min(depth, _SLAB_BYTES // (rows * cols * dataset.dtype.itemsize)), 1)
    stack = _Stack(path, f"{at}/{name}", axis, depth)
    return tuple(
        Frame(path, (rows, cols), dataset.dtype, k, load=partial(stack.image, k))
        for k in range(count)
    )


class _Stack:
    """Reads `depth` images at once, as many as share a chunk, and hands each of them out once."""

    def __init__(self, path: Path, name: str, axis: int, depth: int) -> None:
        self._path, self._name, self._axis, self._depth = path, name, axis, depth
        self._lock = threading.Lock()
        self._waiting: dict[int, NDArray[Any]] = {}

    def image(self, index: int) -> NDArray[Any]:
        with self._lock:
            if index not in self._waiting:
                first = index - index % self._depth
                # Slower threads may still come for the images just before these.
                recent = range(first - self._depth, first)
                self._waiting = {k: v for k, v in self._waiting.items() if k in recent}
                self._waiting.update(enumerate(self._slab(first), start=first))
            return self._waiting.pop(index)

    def _slab(self, first: int) -> list[NDArray[Any]]:
        with opened(self._path) as root:
            dataset = root[self._name]
            if dataset.ndim == 2:
                return [dataset[()]]
            slab = dataset[(*[slice(None)] * self._axis, slice(first, first + self._depth))]
        images = np.moveaxis(slab, self._axis, 0)
        return [image.copy() for image in images] if len(images) > 1 else [images[0]]


def _check_stored(dataset: Node, axis: int = 0, nesting: int = 0) -> int:
    """Refuse a dataset whose values are not all there. Return its chunks' length along `axis`."""
    if dataset.is_virtual:
        return _check_sources(dataset, axis, nesting)
    if dataset.external:
        raise InputError(f"{dataset.name} is kept in raw files. Pack them into it with h5repack.")
    _check_filters(dataset)
    stored, chunks = dataset.id.get_storage_size(), dataset.chunks
    check_holds(stored, Path(dataset.file.filename).stat().st_size)
    if chunks:
        needed = math.prod(-(-n // side) for n, side in zip(dataset.shape, chunks, strict=True))
        whole = dataset.id.get_num_chunks() >= needed
        check_holds(
            whole * needed * math.prod(chunks) * dataset.dtype.itemsize, stored * _MOST_GROWTH
        )
    else:
        whole = stored >= dataset.nbytes
    if not whole:
        raise InputError(
            f"{dataset.name} claims the shape {dataset.shape}, but not all of it was written. "
            "Copy the file again, once the scan has ended."
        )
    return int(chunks[axis]) if chunks and len(chunks) == 3 else 1


def _check_sources(dataset: Node, axis: int, nesting: int) -> int:
    """Check each of the datasets that a virtual one is put together from."""
    depth, held = 1, 0
    for file, name in {(part.file_name, part.dset_name) for part in dataset.virtual_sources()}:
        own = file == "."
        path = Path(dataset.file.filename) if own else _linked_file(dataset, file, dataset.name)
        with opened(path) as root:
            source = child(root, name)
            if source is None or not is_dataset(source) or nesting >= _MOST_NESTING:
                raise InputError(
                    f"{dataset.name} is made of {name:.100} in {path.name}, which holds no such "
                    "data. Copy all of the scan's files again."
                )
            depth, held = max(depth, _check_stored(source, axis, nesting + 1)), held + source.size
    # A source may be used twice, as a flat is before and after the views.
    check_holds(dataset.size, 4 * held)
    return depth


def _check_filters(dataset: Node) -> None:
    import h5py

    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401  The import registers its filters.
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.name} is compressed with HDF5 filter {code}, which is not installed. "
                "Run: pip install hdf5plugin"
            )


def _linked_file(node: Node, name: str, where: str) -> Path:
    """Return the file that a link names. As in HDF5, one that has moved is sought beside `node`."""
    folder = Path(node.file.filename).parent
    for path in (folder / name, folder / Path(name).name if Path(name).is_absolute() else None):
        if path and path.is_file():
            return path
    raise InputError(
        f"{where} links to the file {name:.200}, which is missing. Copy it to {folder.absolute()}."
    )
