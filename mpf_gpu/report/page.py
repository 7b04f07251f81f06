"""report.html: one file that needs no network, and whose size does not follow the volume's."""

from pathlib import Path

import numpy as np

from mpf_gpu.core.result import Result
from mpf_gpu.inspection.defects import Defects
from mpf_gpu.io.writers.record import Record
from mpf_gpu.report.answer import answer_pieces
from mpf_gpu.report.convergence import chart
from mpf_gpu.report.display import Display
from mpf_gpu.report.markup import fraction_codes, placed, template
from mpf_gpu.report.meanings import MEANINGS, MODEL_MEANINGS
from mpf_gpu.report.picture import MISS_RANGE, residual_pictures
from mpf_gpu.report.stacks import Stack, coarse_stack, sharp_stacks

# Samples of one byte. The poses share theirs, as do their weights.
_FUSED, _POSES, _WEIGHTS, _CONFIDENCE = 10_000_000, 9_000_000, 2_000_000, 3_000_000


def write_page(
    path: Path, result: Result, defects: Defects, record: Record, display: Display, picture: bytes
) -> None:
    """Write the report. `picture` is a PNG, shown wherever the page's script cannot run."""
    layers = _layers(result, display)
    viewer = {
        "layers": {name: list(map(placed, stacks)) for name, stacks in layers.items()},
        "levels": display.levels.tolist(),
        "matrix": display.matrix_mu,
        "window": display.window,
        "focus_mm": display.focus_mm,
    }
    modelled = any("misfit" in details for details in result.details)
    views = enumerate(result.residuals)
    pieces = template("report.html").generate(
        record,
        answer=answer_pieces(defects, result.volume, result.grid, display, record),
        viewer=viewer,
        layers=layers,
        picture=picture,
        chart=chart(record["history"]),
        modelled=modelled,
        residuals={k: residual_pictures(view) for k, view in views if view is not None},
        miss_range=MISS_RANGE,
        meanings=MODEL_MEANINGS if modelled else MEANINGS,
        unseen_fraction=float(np.mean(result.preview_unseen)),
        thinned=len(layers["fused"]) > 1,
        preview_mm=max(layers["pose0"][0].step_mm),
    )
    # A file's name may hold bytes that are no text.
    with path.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(pieces)


def _layers(result: Result, display: Display) -> dict[str, list[Stack]]:
    grid, small, count = result.grid, result.preview_grid, len(result.previews)
    layers = {
        "fused": sharp_stacks(result.volume, grid, _FUSED, display.encode),
        "unseen": [coarse_stack(result.preview_unseen, small, _CONFIDENCE, fraction_codes)],
    }
    for k, preview in enumerate(result.previews):
        layers[f"pose{k}"] = [coarse_stack(preview, small, _POSES // count, display.encode)]
    for k, weights in enumerate([] if result.pixel_weights is None else result.pixel_weights):
        layers[f"weight{k}"] = [coarse_stack(weights, grid, _WEIGHTS // count, fraction_codes)]
    if result.confidence is not None:
        layers["confidence"] = [coarse_stack(result.confidence, grid, _CONFIDENCE, fraction_codes)]
    return layers
