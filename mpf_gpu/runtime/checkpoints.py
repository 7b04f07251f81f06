"""Where a solve's state is kept: in a folder, or only in memory.

A checkpoint is a zip of `.npy` arrays and `record.json`, one for each solve of a run. The zip's
checksums show any damage. Within one format, keys may be added but never changed or dropped.
"""

import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, DeviceError, InputError
from mpf_gpu.runtime.fingerprint import Fingerprint, differences

FORMAT = 1
_RECORD = "record.json"
_WHOLE, _PARTIAL = "checkpoint-*.npz", "checkpoint-*.partial"
_AFRESH = "To start afresh, leave out --resume."

Record = dict[str, Any]
State = Iterable[tuple[str, Any]]
"""Arrays and plain values by name, made one at a time."""
RESERVED = ("format", "fingerprint", "method", "setup", "history", "finished", "arrays")
"""The keys of a record that are not a solver's."""


@dataclass(frozen=True)
class Saved:
    """A checkpoint. `read` gives a new NumPy array for each of `record["arrays"]`."""

    record: Record
    read: Callable[[str], Array]

    def names(self) -> list[str]:
        """Return the names in the solver's state."""
        return [name for name in self.record if name not in RESERVED] + list(self.record["arrays"])

    def value(self, name: str) -> Any:
        """Return a copy of one value of the solver's state."""
        return self.read(name) if name in self.record["arrays"] else deepcopy(self.record[name])


class Store(Protocol):
    """The last checkpoint of each solve. Solves count from 1."""

    def load(self, solve: int) -> Saved | None:
        """Return the checkpoint to go on from, if there is one."""

    def save(self, solve: int, record: Record, state: State) -> None:
        """Replace the checkpoint. If that fails, the last one stays."""


class MemoryStore:
    """Outlasts a lost worker, but not the process."""

    def __init__(self) -> None:
        self._saved: dict[int, Saved] = {}

    def load(self, solve: int) -> Saved | None:
        return self._saved.get(solve)

    def save(self, solve: int, record: Record, state: State) -> None:
        record = dict(record)
        kept = {name: array.copy() for name, array in _arrays_of(state, record)}
        record = json.loads(json.dumps(record)) | {"arrays": list(kept)}
        self._saved = {solve: Saved(record, lambda name: kept[name].copy())}


class FolderStore:
    """With `resume`, the folder's checkpoints are checked at once. Without, the first new one
    replaces them all.
    """

    def __init__(self, folder: Path, fingerprint: Fingerprint, method: str, resume: bool) -> None:
        self._folder = folder
        self._header = {"format": FORMAT, "fingerprint": fingerprint, "method": method}
        found = checkpoints_in(folder) if resume else []
        self._records = {path: _checked_record(path, fingerprint) for path in found}

    def load(self, solve: int) -> Saved | None:
        path = self._path(solve)
        if path not in self._records:
            return None
        return Saved(self._records[path], lambda name: _read_array(path, name))

    def save(self, solve: int, record: Record, state: State) -> None:
        path = self._path(solve)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}.partial")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            _remove(self._folder.glob(_PARTIAL))
            written = _write(partial, self._header | record, state)
            _remove(set(checkpoints_in(self._folder)) - {path, *self._records})
            partial.replace(path)
            self._records[path] = written
        except OSError as error:
            kept = "The last checkpoint is still good. " if self._records else ""
            raise DeviceError(
                f"A checkpoint could not be written to {self._folder} ({error.strerror or error}). "
                f"{kept}Make room on that disk, and go on with --resume."
            ) from None
        finally:
            with suppress(OSError):
                partial.unlink()

    def _path(self, solve: int) -> Path:
        return self._folder / _WHOLE.replace("*", str(solve))


def checkpoints_in(folder: Path) -> list[Path]:
    """Return the whole checkpoints in a folder, which need not exist."""
    return sorted(folder.glob(_WHOLE))


def methods_in(folder: Path) -> list[str | None]:
    """Return the method that each checkpoint records, if any. `FolderStore` reports damage."""
    methods = []
    for path in checkpoints_in(folder):
        with suppress(Exception), zipfile.ZipFile(path) as archive:
            methods.append(json.loads(archive.read(_RECORD)).get("method"))
    return methods


def clear(folder: Path) -> None:
    """Remove the checkpoints, and the folder if it holds nothing else."""
    with suppress(OSError):
        _remove([*folder.glob(_PARTIAL), *checkpoints_in(folder)])
        folder.rmdir()


def _remove(paths: Iterable[Path]) -> None:
    for path in list(paths):
        path.unlink(missing_ok=True)


def _arrays_of(state: State, record: Record) -> Iterator[tuple[str, Array]]:
    """Yield the arrays of `state` in NumPy, and add its plain values to `record`."""
    for name, value in state:
        if name in RESERVED:
            raise ValueError(f"A solver's state cannot hold {name!r}: checkpoints use that name.")
        if hasattr(value, "dtype"):
            yield name, np.asarray(place_like(value, np.empty(0)))
        else:
            record[name] = value


def _write(path: Path, record: Record, state: State) -> Record:
    names = []
    with path.open("xb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in _arrays_of(state, record):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
                names.append(name)
            text = json.dumps(record | {"arrays": names}, indent=1)
            archive.writestr(_RECORD, text)
        file.flush()
        os.fsync(file.fileno())
    return dict(json.loads(text))


def _read_array(path: Path, name: str) -> Array:
    try:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise _damaged(path, error) from None


def _checked_record(path: Path, fingerprint: Fingerprint) -> Record:
    try:
        with zipfile.ZipFile(path) as archive:
            record = dict(json.loads(archive.read(_RECORD)))
            later = record["format"] > FORMAT
            other = [] if later else differences(fingerprint, record["fingerprint"])
            if not (later or other):
                _check_members(archive, record["arrays"])
    except Exception as error:  # A damaged zip fails in too many ways to list.
        raise _damaged(path, error) from None
    if later:
        raise InputError(
            f"{path} has format {record['format']}, from a later release of mpf-gpu. Upgrade to go "
            f"on from it. {_AFRESH}"
        )
    if other:
        raise InputError(
            f"{path} is the checkpoint of another run: it differs in {', '.join(other)}. Give the "
            f"same inputs and settings as then. {_AFRESH}"
        )
    return record


def _check_members(archive: zipfile.ZipFile, names: Iterable[str]) -> None:
    for name in names:
        archive.getinfo(f"{name}.npy")
    if member := archive.testzip():
        raise zipfile.BadZipFile(f"{member} fails its checksum")


def _damaged(path: Path, cause: Exception) -> InputError:
    return InputError(f"The checkpoint {path} is damaged ({str(cause)[:200]}). {_AFRESH}")
