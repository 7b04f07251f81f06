"""Find files as Windows would, and put a scan's images in the order of their numbers."""

import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path, PureWindowsPath

import numpy as np

from mpf_gpu.core import Floats, InputError, warn

IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".npy")
JPEG_SUFFIXES = (".jpg", ".jpeg")
UNREADABLE_ADVICE = (
    "Convert it to a kind that is read, or if it has no header, set "
    'raw = { shape = [rows, columns], dtype = "uint16" }.'
)
_WHOLE = re.compile(r"[-+]?[0-9]+")
_DECIMAL = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]+)?")


def folded(name: str) -> str:
    """Return `name` without the differences that Windows and macOS ignore."""
    return unicodedata.normalize("NFC", name).casefold()


def listing(folder: Path) -> list[Path]:
    """List the folder, but for hidden files and Office's lock files."""
    if not os.path.isdir(folder):  # noqa: PTH112  Path.is_dir raises on a name that is too long.
        return []
    found = (path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    return sorted(found, key=str)


def named(folder: Path, name: str) -> Path | None:
    """Find the file in `folder` that ends a path from a scanner's file, in any letter case."""
    name = folded(PureWindowsPath(name).name)
    return next((path for path in listing(folder) if folded(path.name) == name), None)


def find(folder: Path, pattern: str) -> list[Path]:
    """Find what matches a path or glob, with either slash and in any letter case."""
    path = Path(os.path.expanduser(pattern.replace("\\", "/")))  # noqa: PTH111  Path's raises.
    found = [Path(path.anchor) if path.anchor else folder]
    for part in path.parts[bool(path.anchor) :]:
        found = [match for parent in found for match in _matches(parent, part)]
    return found


def _matches(folder: Path, part: str) -> list[Path]:
    if os.path.lexists(folder / part):
        return [folder / part]
    inside = listing(folder)
    for pattern in (folded(part).replace("[", "[[]"), folded(part)):
        if found := [path for path in inside if fnmatchcase(folded(path.name), pattern)]:
            return found
    return []


def find_files(folder: Path, pattern: str) -> list[Path]:
    """Return the files that match, of any kind. A folder stands for the files in it."""
    matches = find(folder, pattern)
    if len(matches) == 1 and matches[0].is_dir():
        matches = listing(matches[0])
    if files := [path for path in matches if not path.is_dir()]:
        return files
    raise InputError(f'"{pattern}" matches no file in {folder.absolute()}. Check the path.')


def find_images(folder: Path, pattern: str) -> list[Path]:
    """Return the image files that match. A folder stands for the images in it."""
    files = find_files(folder, pattern)
    if files == find(folder, pattern)[:2] and len(files) == 1:
        return files
    # Beside lossless images, JPEG files are previews.
    for suffixes in (IMAGE_SUFFIXES, JPEG_SUFFIXES):
        if images := [path for path in files if path.suffix.lower() in suffixes]:
            return images
    example = max(files, key=lambda path: path.stat().st_size if path.exists() else 0)
    raise InputError(
        f'"{pattern}" matches files such as {example.name}, a kind that is not read: not '
        f"TIFF, PNG, JPEG or .npy. {UNREADABLE_ADVICE}"
    )


def main_series(paths: Sequence[Path]) -> list[Path]:
    """Return the files whose names differ only in their numbers, and warn of a few others."""
    kinds = [_DECIMAL.sub("#", folded(_stem(path))) for path in paths]
    (kind, count), *others = Counter(kinds).most_common()
    strays = [path for path, other in zip(paths, kinds, strict=True) if other != kind]
    if others and 2 * others[0][1] > count:
        raise InputError(
            f"The files are of more than one series, such as {paths[kinds.index(kind)].name} and "
            f"{paths[kinds.index(others[0][0])].name}. Narrow the pattern to one."
        )
    if strays:
        names = ", ".join(path.name for path in strays[:3]) + ", ..." * (len(strays) > 3)
        warn(f"Left out of {strays[0].parent}, as not named like the {count} views: {names}.")
    return [path for path, other in zip(paths, kinds, strict=True) if other == kind]


def in_number_order(paths: Sequence[Path]) -> list[Path]:
    """Sort one series of files by the numbers in their names."""
    numbers = _varying(paths, _WHOLE)
    if len(numbers[0]) != 1:
        numbers = _varying(paths, _DECIMAL)
    ordered = sorted(zip(numbers, paths, strict=True))
    for (number, path), (next_number, next_path) in pairwise(ordered):
        if number == next_number:
            raise InputError(f"{path.name} and {next_path.name} have the same number. Remove one.")
    return [path for _, path in ordered]


def in_order_of_angles(paths: Sequence[Path], angles_deg: Floats) -> list[int] | None:
    """Return the order in which names that hold an angle and a counter match `angles_deg`.

    It is `None` if they match as they are, or hold no such pair of numbers.
    """
    numbers = np.array(_varying(paths, _DECIMAL))
    if numbers.shape[0] != len(angles_deg) or numbers.shape[1] < 2:
        return None

    def has_the_angles(rows: Floats) -> bool:
        # Names may round an angle to whole degrees.
        errors = (rows - angles_deg[:, None] + 180) % 360 - 180
        return bool((np.abs(errors).max(axis=0) < 1).any())

    orders = [np.argsort(column, kind="stable") for column in numbers.T]
    fitting = (order.tolist() for order in orders if has_the_angles(numbers[order]))
    return None if has_the_angles(numbers) else next(fitting, None)


def first_gap(ordered: Sequence[Path]) -> str | None:
    """Return the name of the first file that is missing from an evenly numbered series."""
    numbers = _varying(ordered, _WHOLE)
    if len(ordered) < 3 or len(numbers[0]) != 1:
        return None
    steps = [after[0] - before[0] for before, after in pairwise(numbers)]
    step = min(steps)
    # Names that hold a rounded angle or a time step unevenly, and have no gaps to find.
    if step <= 0 or step == max(steps) or steps.count(step) < 0.75 * len(steps) - 1:
        return None
    k = next(k for k, other in enumerate(steps) if other != step)
    before, after = (list(_WHOLE.finditer(_stem(path))) for path in ordered[k : k + 2])
    field = next(a for a, b in zip(before, after, strict=False) if int(a[0]) != int(b[0]))
    number = f"{numbers[k][0] + step:.0f}".zfill(len(field[0].lstrip("-+")))
    if numbers[0][0] >= 0 and field[0][0] in "-+":
        number = field[0][0] + number
    path = str(ordered[k])
    return Path(path[: field.start()] + number + path[field.end() :]).name


def _stem(path: Path) -> str:
    return str(path).removesuffix(path.suffix)


def _varying(paths: Sequence[Path], number: re.Pattern[str]) -> list[tuple[float, ...]]:
    """Return, for each path, those of its numbers that are not the same in all."""
    rows = [[float(n.replace(",", ".")) for n in number.findall(_stem(path))] for path in paths]
    if len({len(row) for row in rows}) > 1:
        return [() for _ in rows]
    # A hyphen is a minus sign only if some of the names lack it.
    columns = [
        column if max(math.copysign(1, n) for n in column) > 0 else [-n for n in column]
        for column in zip(*rows, strict=True)
        if len(set(column)) > 1
    ]
    return [tuple(column[k] for column in columns) for k in range(len(rows))]
