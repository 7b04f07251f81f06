"""Open a result's folder again. Its volumes are mapped, where their format allows."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from mpf_gpu.core import Array, Grid, InputError, Pose
from mpf_gpu.io.writers.formats import FORMAT_NAMES, volume_format
from mpf_gpu.io.writers.record import FORMAT, Record


@dataclass(frozen=True, eq=False)
class StoredResult:
    """What a folder holds. `format` is that of its volumes, as `--format` names it."""

    folder: Path
    record: Record
    grid: Grid
    poses: list[Pose]
    format: str

    def read(self, stem: str) -> Array | None:
        """Return "volume" or "confidence"; `None` if the folder has none."""
        path = self.folder / volume_format(self.format).file(stem)
        if not path.exists():
            return None
        try:
            volume = _read_volume(path)
            if volume.size != self.grid.size or volume.dtype.kind != "f":
                raise ValueError(f"it holds {volume.dtype} of shape {volume.shape}")
            return np.asarray(volume).reshape(self.grid.shape)
        except (OSError, ValueError, LookupError, RuntimeError, tifffile.TiffFileError) as error:
            raise InputError(
                f"{path} is not the volume that result.json describes ({error}). Restore it, or "
                "fuse the scans again."
            ) from None


def open_result(folder: Path) -> StoredResult:
    """Read a folder's record, and find its volume."""
    if not (path := folder / "result.json").is_file():
        raise InputError(f"{folder} holds no result.json. Name a folder that mpf-gpu fuse wrote.")
    try:
        record = json.loads(path.read_bytes())
        if record["format"] != FORMAT:
            raise ValueError(f"its format is {record['format']}, and this version reads {FORMAT}")
        grid = Grid(**record["grid"])
        poses = [Pose(scan["rotation"], scan["translation_mm"]) for scan in record["scans"]]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Fuse the scans again.") from None
    for name in FORMAT_NAMES:
        if (folder / volume_format(name).file()).exists():
            return StoredResult(folder, record, grid, poses, name)
    raise InputError(f"{folder} holds no volume. Restore it, or fuse the scans again.")


def _read_volume(path: Path) -> Array:
    if path.suffix == ".tif":
        try:
            return tifffile.memmap(path, mode="r")
        except ValueError:  # Another program has saved it since, perhaps compressed.
            return tifffile.imread(path)
    if path.suffix == ".zarr":
        import zarr

        return np.asarray(zarr.open_array(path / "0", mode="r")[...])
    if path.suffix == ".vgi":
        return np.memmap(path.with_suffix(".raw"), "<f4", "r")
    with path.open("rb") as file:
        header = file.read(1 << 14).partition(b"\n\n")[0]
    if not all(line in header for line in (b"type: float", b"endian: little", b"encoding: raw")):
        raise ValueError("it is no longer raw float32")
    return np.memmap(path, "<f4", "r", len(header) + 2)
