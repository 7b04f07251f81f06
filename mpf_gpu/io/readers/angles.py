"""Lists of angles in text files: a column, a row, or a table with a title above it."""

import re
from pathlib import Path

import numpy as np

from mpf_gpu.core import Floats, InputError
from mpf_gpu.io.limits import MAX_VIEWS, within
from mpf_gpu.io.text import as_number, blaming, read_text

_UNIT = re.compile(r"(?<=\d) ?(°|º|deg(rees?)?\b)", re.IGNORECASE)
_IMAGE_NAME = re.compile(r"\.(tiff?|png)$", re.IGNORECASE)
_ANGLE_TITLE = re.compile(r"ang|deg|theta|rot|winkel|°", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?\b", re.IGNORECASE)
_SPOILT_NUMBER = re.compile(r"[+-]?(nan|inf(inity)?|n/a)|[(+-]?[\d.,]+[)-]", re.IGNORECASE)
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_MOST_TITLE_LINES = 100

_Lines = dict[int, str]


def read_angles(path: Path, column: int | None = None) -> Floats:
    """Read the file's angles in degrees, from `column` unless the title names another."""
    with blaming(path.name):
        title, lines = _split_title(_lines(read_text(path)))
        if not lines:
            raise InputError("It holds no angles. Write one angle a line, in degrees.")
        if _RADIANS.search(title):
            raise InputError(f'Its title, "{title:.60}", says radians. Give the angles in degrees.')
        within("The number of angles", len(lines), MAX_VIEWS)
        angles = _angles(title, lines, column)
        within("The number of angles", len(angles), MAX_VIEWS)
        return angles


def _lines(text: str) -> _Lines:
    """Return the lines by their numbers, without comments, units or empty lines."""
    plain = _UNIT.sub("", text.translate(_FULL_WIDTH))
    return {
        number: line
        for number, raw in enumerate(plain.split("\n"), start=1)
        if (line := re.split(r"^ *#| #", raw)[0].strip(" \t,;[]"))
    }


def _cells(line: str, comma_separates: bool) -> list[str]:
    if '"' in line:  # A spreadsheet quotes a cell that holds a decimal comma.
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,;:|"]+)', line)]
    elif re.search(r"[\t;|]", line):
        cells = re.split(r"[\t;|]", line)
    elif comma_separates and "," in line:
        cells = line.split(",")
    else:
        cells = re.split(r"[\s:]+", line)
    cells = [cell.strip(" :,") for cell in cells]
    return [cell for cell in cells if cell and not _IMAGE_NAME.search(cell)]


def _split_title(lines: _Lines) -> tuple[str, _Lines]:
    """Return the last line of the title, and the lines below it."""
    title, end, rows = "", 0, 0
    for number, line in list(lines.items())[:_MOST_TITLE_LINES]:
        cells = [cell for cell in re.split(r'[\s,;:|"]+', line) if cell]
        cells = [cell for cell in cells if not _IMAGE_NAME.search(cell)]
        numeric = [as_number(c) is not None or bool(_SPOILT_NUMBER.fullmatch(c)) for c in cells]
        under_heads = _named_column(title) is not None and re.search(r"[\t;,|]|  ", title)
        is_row = under_heads and (any(numeric[:1]) or 2 * sum(numeric) >= len(_heads(title)))
        if cells and (all(numeric) or is_row or (len(cells) > 2 and all(numeric[:2]))):
            rows += 1
        elif not rows or not any(map(str.isdigit, line)):
            title, end = line, number
        if rows > 1:  # One line of numbers may be part of the title, as in Nikon's lists.
            break
    if rows == 1 and end == max(lines) and len(lines) > 1:
        return "", lines
    return title, {number: line for number, line in lines.items() if number > end}


def _heads(title: str) -> list[str]:
    heads = re.split(r"[\t;,|]+", title)
    return heads if len(heads) > 1 else re.split(r" +(?![(\[ ])", title)


def _named_column(title: str) -> int | None:
    named = [k for k, head in enumerate(_heads(title)) if _ANGLE_TITLE.search(head)]
    return named[0] if len(named) == 1 else None


def _comma_separates(title: str, lines: list[str]) -> bool:
    """Tell whether the commas stand between numbers, and not inside them."""
    cells = [cell for line in lines for cell in _cells(line, comma_separates=False)]
    if re.search(r"\S,\S", title) or any("," in c and as_number(c) is None for c in cells):
        return True
    pairs = [re.fullmatch(r"(\d{1,9}),(0|[1-9]\d{0,8})", line, re.ASCII) for line in lines]
    if len(pairs) < 3 or not all(pairs):
        return False
    # "7,21" is view 7 at 21 degrees only if the first numbers count the views, and the second turn.
    first, second = np.array([pair.groups() for pair in pairs if pair], dtype=np.float64).T
    return _counts_views(first) and abs(np.sign(np.diff(second)).sum()) == len(second) - 1


def _angles(title: str, lines: _Lines, column: int | None) -> Floats:
    comma_separates = _comma_separates(title, list(lines.values()))
    rows = [[as_number(c) for c in _cells(line, comma_separates)] for line in lines.values()]
    named = _named_column(title)
    if named is not None and len(_heads(title)) > 1:
        fits = len(_heads(title)) == max(map(len, rows)) or column is not None
        # A list that has lost its angles still counts its views.
        lost = all(len(row) == 1 for row in rows) and _counts_views(np.array(rows, float)[:, 0])
        column = named if fits or (lost and re.search(r"\S[\t;,]\S", title)) else column
    _check_rows(lines, rows, column)
    if column is not None:
        return np.array([row[column] for row in rows])
    table = np.array(rows)
    if 1 in table.shape:
        return table.ravel()
    if table.shape[1] == 2 and _counts_views(table[:, 0]):
        return table[:, 1]
    raise InputError(
        f"It has {table.shape[1]} columns. Keep only the angles, or put the title "
        '"angle" above theirs.'
    )


def _check_rows(lines: _Lines, rows: list[list[float | None]], column: int | None) -> None:
    """Refuse a row that lacks a number, which would shift the columns after it."""
    counts = [len(row) - row.count(None) for row in rows]
    usual = int(np.bincount(counts).argmax())
    for (number, line), row, count in zip(lines.items(), rows, counts, strict=True):
        needed = row if column is None else row[column : column + 1]
        if not needed or None in needed:
            raise InputError(
                f'Line {number}, "{line:.40}", holds no clear angle. Correct or remove it.'
            )
        if count != usual:
            raise InputError(
                f"Line {number} has {count} numbers, but most have {usual}. Write one view a line."
            )


def _counts_views(column: Floats) -> bool:
    return column[0] in (0, 1) and bool((column == column[0] + np.arange(len(column))).all())
