"""The formats of a result's volumes, and the names of their files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from mpf_gpu.core import Grid, InputError
from mpf_gpu.io.writers.ome_zarr import write_zarr
from mpf_gpu.io.writers.volumes import MARK, write_nrrd, write_tiff, write_vgi

_ZARR = ".ome.zarr"


@dataclass(frozen=True)
class VolumeFormat:
    """How a volume is written. `suffixes` are those of its files, the one to open first."""

    write: Callable[[Path, NDArray[Any], Grid], None]
    suffixes: tuple[str, ...]

    def file(self, stem: str = "volume") -> str:
        """Return the name of the file to open."""
        return stem + self.suffixes[0]


_FORMATS = {
    "tif": VolumeFormat(write_tiff, (".tif",)),
    "nrrd": VolumeFormat(write_nrrd, (".nrrd",)),
    "vgi": VolumeFormat(write_vgi, (".vgi", ".raw")),
    "zarr": VolumeFormat(write_zarr, (_ZARR,)),
}
FORMAT_NAMES = tuple(_FORMATS)
MESH_STEMS = ("surface", "metal")
MESH_FILES = tuple(stem + suffix for stem in MESH_STEMS for suffix in (".ply", ".stl"))
VOLUME_FILES = tuple(
    stem + suffix
    for stem in ("volume", "confidence", "smallest-pore")
    for format in _FORMATS.values()
    for suffix in format.suffixes
)


def volume_format(name: str) -> VolumeFormat:
    """Return the format that `--format` calls `name`."""
    if not isinstance(name, str) or name not in _FORMATS:
        raise InputError(f"format must be one of {', '.join(_FORMATS)}, not {name!r}.")
    return _FORMATS[name]


def is_folder_format(name: str) -> bool:
    """Return whether a volume of this name is a folder, and not a file."""
    return name.endswith(_ZARR)


def is_ours(path: Path) -> bool:
    """Return whether mpf-gpu wrote this volume or mesh, and no other program has saved it since."""
    if is_folder_format(path.name):
        path = path / "zarr.json"
    elif path.suffix == ".raw":
        path = path.with_suffix(".vgi")
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MARK.encode() in file.read(1 << 14)
