"""The section that opens the report: the defects. `mpf-gpu inspect` replaces it in place."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpf_gpu.core import Array, Grid
from mpf_gpu.inspection.defects import SEEN_WELL, WANTED, Defects
from mpf_gpu.io.writers.record import Record
from mpf_gpu.report.display import Display, choose_display
from mpf_gpu.report.markup import fraction_codes, placed, template
from mpf_gpu.report.stacks import Stack, coarse_stack, slices_through

# Users' text is escaped, so it can never hold these.
_BEGIN, _END = "<!-- defects -->", "<!-- end of defects -->"
_MOST_ROWS, _MOST_FEATURES = 500, 30
# Samples of one byte: the close-ups together, the 3D overview, and the map of the smallest pore.
_CLOSE_UPS, _OVERVIEW, _LIMIT_MAP = 6_000_000, 1_500_000, 1_000_000
_CLOSE_UP_SIDES = 40, 256
_BARS = 24


def answer_pieces(
    defects: Defects, volume: Array, grid: Grid, display: Display, record: Record
) -> Iterator[str]:
    """Yield the section's HTML. Its size does not follow the number of defects."""
    features, rows = _rows(defects.design[:_MOST_FEATURES]), _rows(defects.table[:_MOST_ROWS])
    close_ups = list(_close_ups([*rows, *features], volume, grid, display))
    summary = record["defects"]
    top_mm = 2 * (summary["smallest_pore_mm"] or grid.voxel_mm)
    sizes = fraction_codes(defects.smallest_pore_mm / top_mm)
    layers = {
        "overview": [coarse_stack(volume, grid, _OVERVIEW, display.encode)],
        "limit": [coarse_stack(sizes, defects.smallest_pore_grid, _LIMIT_MAP, _bytes, widest=1)],
    }
    viewer = {
        "layers": {name: list(map(placed, stacks)) for name, stacks in layers.items()},
        "levels": display.levels.tolist(),
        "limit_mm": top_mm,
        "places": [
            {
                "zyx_mm": [row["z_mm"], row["y_mm"], row["x_mm"]],
                "cuts": list(map(placed, cuts)),
                **{key: row[key] for key in ("kind", "diameter_mm", "verdict")},
            }
            for row, cuts in zip([*rows, *features], close_ups, strict=True)
        ],
        "listed": len(rows),
    }
    codes = [cut.samples.ravel() for cuts in close_ups for cut in cuts]
    yield _BEGIN
    yield from template("answer.html").generate(
        scans=record["scans"],
        summary=summary,
        rows=rows,
        features=features,
        histogram=_histogram(defects.table),
        viewer=viewer,
        layers=layers,
        close_ups=np.concatenate([np.empty(0, np.uint8), *codes]),
    )
    yield _END


def replace_answer(
    old: Path, new: Path, defects: Defects, volume: Array, grid: Grid, record: Record
) -> bool:
    """Copy a report with another defect list. Return false if it has none to replace."""
    page = old.read_bytes() if old.is_file() else b""
    begin, end = page.find(_BEGIN.encode()), page.find(_END.encode())
    if not 0 <= begin < end:
        return False
    pieces = answer_pieces(defects, volume, grid, choose_display(volume, grid), record)
    with new.open("wb") as file:
        file.write(page[:begin])
        file.writelines(piece.encode(errors="replace") for piece in pieces)
        file.write(page[end + len(_END) :])
    return True


def _bytes(codes: Array) -> Array:
    return codes.astype(np.uint8)


def _rows(table: Array) -> list[dict[str, Any]]:
    names = table.dtype.names or ()
    rows = [dict(zip(names, values, strict=True)) for values in table.tolist()]
    poses = [name.removesuffix("_error") for name in names if name.endswith("_error")]
    for row in rows:
        row["evidence"] = [_evidence(row[f"{p}_amplitude"], row[f"{p}_error"]) for p in poses]
    return rows


def _evidence(amplitude: float, error: float) -> dict[str, Any]:
    reading = "unclear" if error >= SEEN_WELL else "absent" if amplitude < WANTED else "present"
    return {"amplitude": amplitude, "error": error, "reading": reading}


def _close_ups(
    rows: list[dict[str, Any]], volume: Array, grid: Grid, display: Display
) -> Iterator[list[Stack]]:
    """Yield three slices through each defect, in the volume's own voxels."""
    least, most = _CLOSE_UP_SIDES
    most = min(most, math.isqrt(_CLOSE_UPS // (3 * max(len(rows), 1))))
    for row in rows:
        side = min(least + round(1.2 * row["diameter_mm"] / grid.voxel_mm), most)
        place = row["x_mm"], row["y_mm"], row["z_mm"]
        yield slices_through(volume, grid, place, side, display.encode)


def _histogram(table: np.recarray[Any, Any]) -> dict[str, Any] | None:
    """Count the defects in bins of a round width."""
    if not len(table):
        return None
    widest = float(table.diameter_mm.max())
    power = 10.0 ** math.floor(math.log10(widest / _BARS))
    width = next(n * power for n in (1, 2, 5, 10, 20) if n * power * _BARS > widest)
    bins, confirmed = (table.diameter_mm / width).astype(int), table.verdict == "confirmed"
    counts = np.array(
        [np.bincount(bins[m], minlength=bins.max() + 1) for m in (confirmed, ~confirmed)]
    )
    return {"width_mm": width, "counts": counts.T.tolist(), "most": int(counts.sum(axis=0).max())}
