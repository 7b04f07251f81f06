"""A file of ASTRA's `cone_vec` rows: twelve numbers for each view, as text or .npy."""

import re
from pathlib import Path

import numpy as np

from mpf_gpu.core import Floats, InputError
from mpf_gpu.io.limits import MAX_NUMBER, MAX_VIEWS, within
from mpf_gpu.io.readers.frames import open_frames, read_frame
from mpf_gpu.io.text import as_number, blaming, read_text

_WIDTH = 12
_LAYOUT = (
    "Write one view a line, as x, y and z of the source, the detector's middle, the step to the "
    "next column and the step to the next row."
)


def read_vectors(path: Path) -> Floats:
    """Return the rows `[view, 12]`, less any title and any first column that counts them."""
    is_array = path.suffix.lower() == ".npy"
    table = read_frame(open_frames([path])[0]).astype(np.float64) if is_array else None
    with blaming(path.name):
        table = _table(read_text(path)) if table is None else table
        if table.shape[1] == _WIDTH + 1 and (np.diff(table[:, 0]) == 1).all():
            table = table[:, 1:]
        if table.shape[1] != _WIDTH:
            raise InputError(f"It has {table.shape[1]} numbers a view, not {_WIDTH}. {_LAYOUT}")
        if not (np.abs(table) < MAX_NUMBER).all():
            raise InputError("It holds a number that is not finite. Mend it.")
        return table


def _table(text: str) -> Floats:
    rows: list[list[float | None]] = []
    for number, raw in enumerate(text.split("\n"), start=1):
        # A spreadsheet's errors begin with # too, and are no comments.
        line = re.split(r"#(?![A-Z/0]+[!?]|N/A)|%|//", raw)[0].strip(" \t,;[]()")
        row = _numbers(line)
        # A title may hold a number or two, but is not made of them.
        if not line or (not rows and len(row) - row.count(None) < _WIDTH / 2):
            continue
        while len(row) > _WIDTH and row[-1] is None:  # A file's name, or a remark.
            row.pop()
        wanted = len(rows[0]) if rows else max(len(row), _WIDTH)
        if None in row or len(row) != wanted:
            raise InputError(f'Line {number}, "{line:.40}", is not {wanted} numbers. {_LAYOUT}')
        rows.append(row)
        within("The number of views", len(rows), MAX_VIEWS)
    if not rows:
        raise InputError(f"It holds no line of {_WIDTH} numbers. {_LAYOUT}")
    return np.array(rows, np.float64)


def _numbers(line: str) -> list[float | None]:
    """Split a line into cells. Commas are decimal marks if other marks give enough cells."""
    if '"' in line:
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,;|"]+)', line)]
    elif len(cells := re.split(r",?[\s;|]+", line)) < _WIDTH:
        cells = re.split(r"[\s,;|]+", line)
    return [as_number(cell) for cell in cells]
