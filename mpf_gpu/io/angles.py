"""Lists of angles in text files: a column, a row, or a table with a title above it."""

import re
from pathlib import Path

import numpy as np

from mpf_gpu.errors import InputError
from mpf_gpu.geometry.checks import Floats
from mpf_gpu.io.limits import MAX_VIEWS, within
from mpf_gpu.io.text import as_number, blaming, read_text

_UNIT = re.compile(r"(?<=\d) ?(°|º|deg(rees?)?\b)", re.IGNORECASE)
_IMAGE_NAME = re.compile(r"\.(tiff?|png)$", re.IGNORECASE)
_ANGLE_TITLE = re.compile(r"ang|deg|theta|rot|winkel|°", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?\b", re.IGNORECASE)


def read_angles(path: Path, column: int | None = None) -> Floats:
    """The angles in the file. `column` says which one holds them, if it has several."""
    with blaming(path.name):
        return parse_angles(read_text(path), column)


def parse_angles(text: str, column: int | None = None) -> Floats:
    """The angles in `text`, in degrees."""
    lines = {
        number: line
        for number, raw in enumerate(text.split("\n"), start=1)
        if (line := _UNIT.sub("", raw.partition("#")[0]).strip(" \t,;[]"))
    }
    if column is not None:  # A scanner's later columns may hold dates and words.
        lines = {number: _first_cells(line, column + 1) for number, line in lines.items()}
    title, lines = _split_title(lines)
    if not lines:
        raise InputError("It holds no angles. Write one angle a line, in degrees.")
    within("The number of angles", len(lines), MAX_VIEWS)
    if _RADIANS.search(title):
        raise InputError(f'Its title, "{title:.60}", says radians. Give the angles in degrees.')
    rows = _rows(lines)
    if len(rows) == 1 and column is None:
        angles = np.array(*rows.values())
    else:
        angles = _angle_column(_table(rows), title, column)
    within("The number of angles", len(angles), MAX_VIEWS)
    return angles


def _first_cells(line: str, count: int) -> str:
    return "\t".join(re.split(r"[\s;:|]+", line)[:count])


def _cells(line: str, comma_separates: bool) -> list[str]:
    if '"' in line:  # A spreadsheet quotes a cell that holds a decimal comma.
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,;:|"]+)', line)]
    else:
        cells = re.split(r"[\s;:|,]+" if comma_separates else r"(?:[\s;:|]|,\s)+", line)
    return [cell for cell in cells if cell and not _IMAGE_NAME.search(cell)]


def _split_title(lines: dict[int, str]) -> tuple[str, dict[int, str]]:
    """The last line of the title, and the lines below it."""
    title, end, numeric = "", 0, 0
    for number, line in lines.items():
        cells = _cells(line, comma_separates=True)
        if cells and all(as_number(cell) is not None for cell in cells):
            numeric += 1
        elif not numeric or not any(map(str.isdigit, line)):
            title, end = line, number
        if numeric > 1:  # One line of numbers may be part of the title, as in Nikon's lists.
            break
    if numeric == 1 and end == max(lines) and len(lines) > 1:
        return "", lines
    return title, {number: line for number, line in lines.items() if number > end}


def _comma_separates(lines: list[str]) -> bool:
    """Whether the commas stand between numbers, and not inside them."""
    cells = [cell for line in lines for cell in _cells(line, comma_separates=False)]
    if any("." in cell or cell.count(",") > 1 or ",-" in cell for cell in cells):
        return any(as_number(cell) is None for cell in cells)
    pairs = [re.fullmatch(r"(\d{1,9}),(0|[1-9]\d{0,8})", line, re.ASCII) for line in lines]
    if len(pairs) < 3 or not all(pairs):
        return False
    # "7,21" is view 7 at 21 degrees only if the first numbers count the views, and the second turn.
    first, second = np.array([pair.groups() for pair in pairs if pair], dtype=np.float64).T
    return _counts_views(first) and abs(np.sign(np.diff(second)).sum()) == len(second) - 1


def _rows(lines: dict[int, str]) -> dict[int, list[float]]:
    comma_separates = _comma_separates(list(lines.values()))
    rows = {}
    for number, line in lines.items():
        row = [as_number(cell) for cell in _cells(line, comma_separates)]
        if not row or None in row:
            raise InputError(f'Line {number}, "{line:.40}", is not a number. Mend or remove it.')
        rows[number] = [value for value in row if value is not None]
    return rows


def _table(rows: dict[int, list[float]]) -> Floats:
    width = len(next(iter(rows.values())))
    for number, row in rows.items():
        if len(row) != width:
            raise InputError(
                f"Line {number} has {len(row)} numbers, but the first has {width}. "
                "Write one angle a line."
            )
    return np.array(list(rows.values()))


def _counts_views(column: Floats) -> bool:
    return column[0] in (0, 1) and bool((column == column[0] + np.arange(len(column))).all())


def _angle_column(table: Floats, title: str, column: int | None) -> Floats:
    width = table.shape[1]
    if width == 1:
        return table[:, 0]
    if column is not None:
        return table[:, column]
    for separator in (r"[\t;,|]", r"\s+"):
        names = re.split(separator, title)
        named = [k for k, name in enumerate(names) if _ANGLE_TITLE.search(name)]
        if len(names) == width and len(named) == 1:
            return table[:, named[0]]
    if width == 2 and _counts_views(table[:, 0]):
        return table[:, 1]
    raise InputError(
        f'It has {width} columns. Keep only the angles, or put the title "angle" above theirs.'
    )
