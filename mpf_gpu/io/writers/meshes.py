"""Write a mesh as binary PLY or STL. Neither has a unit, so the header says that it is mm."""

from pathlib import Path
from typing import Any

from mpf_gpu.io.writers.volumes import MARK

_COMMENT = f"{MARK}. Lengths are in mm.".encode()
_STL_HEADER_BYTES = 80


def write_mesh(path: Path, mesh: Any) -> None:
    """Write a `trimesh.Trimesh` in the format that the path's suffix names."""
    data = mesh.export(file_type=path.suffix[1:])
    if path.suffix == ".stl":
        head, start = _COMMENT.ljust(_STL_HEADER_BYTES), _STL_HEADER_BYTES
    else:
        start = data.index(b"element")
        head = data[:start] + b"comment " + _COMMENT + b"\n"
    with path.open("wb") as file:
        file.writelines((head, memoryview(data)[start:]))
