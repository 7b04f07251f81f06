"""The output folder: a result appears in it whole or not at all, and nothing else there is lost."""

import os
import platform
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from mpf_gpu.core import DeviceError, InputError
from mpf_gpu.core.resources import existing
from mpf_gpu.io.writers.formats import MESH_FILES, VOLUME_FILES, is_folder_format, is_ours

# It is the first to go and the last to come, so it only ever stands beside a whole result.
_RECORD = "result.json"
_RESULT = (
    _RECORD,
    "report.html",
    "before-after.png",
    "defects.csv",
    "indications.npz",
    *VOLUME_FILES,
)
_STAGING = ".mpf-gpu-partial"


def work_folder(out: Path) -> Path:
    """Where an unfinished run may keep its state. It does not count as a result."""
    return Path(out) / ".mpf-gpu"


def check_output(out: Path, overwrite: bool, needed_bytes: int = 0) -> None:
    """Refuse, before the work starts, a folder that could not take the result."""
    out = Path(out)
    try:
        home = existing(out)
        if not home.is_dir():
            raise InputError(f"{home} is a file, not a folder. Name a folder for the output.")
        _check_free(out, _RESULT, overwrite)
        with tempfile.TemporaryFile(dir=home):
            free = shutil.disk_usage(home).free
    except OSError as error:
        raise InputError(
            f"{out} cannot be written ({error.strerror}). Name another folder for the output."
        ) from None
    if needed_bytes > free:
        raise DeviceError(
            f"The result needs {needed_bytes / 1e9:.2f} GB, and the disk of {out} has "
            f"{free / 1e9:.2f} GB free. Make room, or name a folder on another disk."
        )


@contextmanager
def staged_output(out: Path, overwrite: bool, update: bool = False) -> Iterator[Path]:
    """Yield a hidden folder to write files into. They move to `out` if the block ends well.

    With `update`, they join the result that is there.
    """
    out = Path(out)
    check_output(out, overwrite)
    home = existing(out)
    _sweep(home)
    staging = home / f"{_STAGING}-{platform.node()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    try:
        (staging / "new").mkdir(parents=True)
        yield staging / "new"
        _publish(staging, out, overwrite, update)
    except OSError as error:
        raise DeviceError(_write_fault(out, home, error)) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _check_free(out: Path, names: tuple[str, ...], overwrite: bool) -> None:
    for name in names:
        if (out / name).is_dir() and not is_folder_format(name):
            raise InputError(f"{out / name} is a folder. Move it, or name another output folder.")
        if not overwrite and os.path.lexists(out / name):
            raise InputError(
                f"{out} already holds {name}. Name another folder, or add --overwrite to replace "
                "the earlier result."
            )


def _sweep(home: Path) -> None:
    """Remove what runs on this machine left behind when they were killed while writing."""
    prefix = f"{_STAGING}-{platform.node()}-"
    with suppress(OSError):
        for path in home.iterdir():
            pid = path.name.removeprefix(prefix).partition("-")[0]
            ended = path.name.startswith(prefix) and pid.isdecimal()
            # A run that was killed in the very swap holds the earlier result in "old".
            if ended and not psutil.pid_exists(int(pid)) and not (path / "old").exists():
                shutil.rmtree(path, ignore_errors=True)


def _publish(staging: Path, out: Path, overwrite: bool, update: bool) -> None:
    new, old = staging / "new", staging / "old"
    names = tuple(sorted((path.name for path in new.iterdir()), key=lambda name: name == _RECORD))
    for path in filter(Path.is_file, new.rglob("*")):
        with path.open("rb+") as file:  # A network disk may only now say that it is full.
            os.fsync(file.fileno())
    if not out.exists():
        out.resolve().parent.mkdir(parents=True, exist_ok=True)
        new.rename(out.resolve())
        return
    _check_free(out, names, overwrite)
    leaving = [name for name in reversed(names) if os.path.lexists(out / name)]
    if overwrite and not update:  # An earlier volume or mesh would pass for a part of this result.
        others = (out / name for name in (*VOLUME_FILES, *MESH_FILES) if name not in names)
        leaving += [path.name for path in others if path.exists() and is_ours(path)]
    old.mkdir()
    _move_all([(out / n, old / n) for n in leaving] + [(new / n, out / n) for n in names])


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or none."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
        raise


def _write_fault(out: Path, home: Path, error: OSError) -> str:
    try:
        room = f" Its disk has {shutil.disk_usage(home).free / 1e6:.0f} MB free."
    except OSError:
        room = ""
    # NumPy reports a short write, which a full disk causes, without an error number.
    cause = error.strerror or f"the disk is full: {error}"
    return (
        f"The result could not be written to {out} ({cause}), which is left as it was.{room} "
        "Make room, close programs that hold its files, or name another folder."
    )
