"""What a run may use: memory, disks and a cluster. None of it changes the result."""

import math
import numbers
import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from mpf_gpu.core.checks import freeze
from mpf_gpu.core.errors import InputError

Folder = str | os.PathLike[str]

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([KMGT])(I?)B?\s*", re.IGNORECASE)
_TEMPORARY_DISK = Path("/var/tmp")


@dataclass(frozen=True, init=False)
class Resources:
    """`reconstruct` explains the first five. `memory` is in bytes here.

    `owns_process` is for the command, which may replace NumPy's allocator without being asked.
    """

    memory: int | None
    scratch: Path | None
    checkpoints: Path | None
    resume: bool
    client: Any
    owns_process: bool

    def __init__(
        self,
        memory: int | float | str | None = None,
        scratch: Folder | None = None,
        checkpoints: Folder | None = None,
        resume: bool = False,
        client: Any = None,
        owns_process: bool = False,
    ) -> None:
        freeze(
            self,
            memory=None if memory is None else _bytes(memory),
            scratch=_folder("scratch", scratch),
            checkpoints=_folder("checkpoints", checkpoints),
            resume=bool(resume),
            client=client,
            owns_process=owns_process,
        )
        if resume and checkpoints is None:
            raise InputError("resume needs the folder to go on from. Name it in checkpoints.")
        if self.scratch is not None and not self.scratch.is_dir():
            raise InputError(f"The scratch folder {self.scratch} is not there. Name one that is.")

    @property
    def may_spill(self) -> bool:
        """Whether arrays beyond the budget may go to disk."""
        return self.memory is not None or self.owns_process

    def spill_folder(self) -> Path:
        """Return `scratch`, or else the checkpoints' or a temporary folder that is on a disk."""
        if self.scratch is not None:
            return self.scratch
        places = [existing(self.checkpoints)] if self.checkpoints else []
        places += [Path(tempfile.gettempdir()), _TEMPORARY_DISK]
        return next((p for p in places if os.access(p, os.W_OK) and _is_on_disk(p)), places[0])


def existing(folder: Path) -> Path:
    """Return the folder, or the nearest one above it that is there."""
    folder = folder.resolve()
    return next(path for path in (folder, *folder.parents) if path.exists())


def size_text(count: float) -> str:
    """Return a number of bytes as `--memory` takes it, with a space."""
    if count < 999.5e6:
        return f"{math.ceil(count / 1e6)} MB"
    return f"{count / 1e9:,.1f} GB"


def _bytes(memory: object) -> int:
    count = 0.0
    if isinstance(memory, str) and (parts := _SIZE.fullmatch(memory)):
        count = float(parts[1]) * (1024 if parts[3] else 1000) ** (
            "KMGT".index(parts[2].upper()) + 1
        )
    elif isinstance(memory, numbers.Real) and not isinstance(memory, bool):
        count = float(memory)
    if not 1 <= count < math.inf:
        raise InputError(f'memory must be a size such as "800MB" or "8GB", not {memory!r:.80}.')
    return int(count)


def _folder(name: str, value: object) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a folder, not {value!r:.80}.")
    try:
        tempfile.TemporaryFile(dir=existing(Path(value))).close()
    except OSError as error:
        raise InputError(
            f"The {name} folder {value} cannot be written ({error.strerror}). Name another."
        ) from None
    return Path(value)


def _is_on_disk(folder: Path) -> bool:
    folder = folder.resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if folder.is_relative_to(m.mountpoint)]
    innermost = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return innermost is None or innermost.fstype not in ("tmpfs", "ramfs")
