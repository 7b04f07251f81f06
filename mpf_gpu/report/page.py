"""report.html: one file that needs no network, and whose size does not follow the volume's."""

import base64
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from mpf_gpu.core import Array
from mpf_gpu.core.result import Result
from mpf_gpu.io.writers.record import Record
from mpf_gpu.report.convergence import chart
from mpf_gpu.report.display import Display
from mpf_gpu.report.stacks import Stack, coarse_stack, sharp_stacks

# Samples of one byte. The poses share theirs, as do their weights.
_FUSED, _POSES, _WEIGHTS, _CONFIDENCE = 10_000_000, 9_000_000, 2_000_000, 3_000_000

_MEANINGS = {
    "method": "The method that ran",
    "iterations": "The most outer iterations",
    "tolerance": "The solve stops once both curves are under this",
    "inner_iterations": "Conjugate-gradient steps in each fit to a scan",
    "sigma": "σ: a larger one follows the data more closely",
    "denoiser": "The prior",
    "denoiser_sigma": "The denoiser's strength, in 1/mm",
    "alpha": "α: how sharply the weights choose between poses",
    "beta": "β: the denoiser's weight against that of the scans",
    "rho": "ρ: the step towards consensus",
    "tau_metal": "Above this, in 1/mm, a voxel may be metal",
    "tau_object": "Above this, in 1/mm, a voxel belongs to the part",
    "epsilon": "ε of the distortion images",
    "metal_levels": "The attenuation of each metal insert that was found, in 1/mm",
    "host_hardening": "The fitted correction for beam hardening in the main material",
    "host_level": "The attenuation of the part's main material, in 1/mm",
    "noise_level": "The noise of a plain reconstruction, in 1/mm",
    "fingerprint": "A digest of the scans and the settings, by which a run is resumed",
    "device": "What it ran on",
    "rings_removed": "For each scan, whether detector rings were found and removed",
}


def write_page(
    path: Path, result: Result, record: Record, display: Display, picture: bytes
) -> None:
    """Write the report. `picture` is a PNG, shown wherever the page's script cannot run."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(shown=_shown, deflated=_deflated)
    layers = _layers(result, display)
    viewer = {
        "layers": {name: list(map(_placed, stacks)) for name, stacks in layers.items()},
        "levels": display.levels.tolist(),
        "matrix": display.matrix_mu,
        "window": display.window,
        "focus_mm": display.focus_mm,
    }
    pieces = environment.get_template("report.html").generate(
        record,
        viewer=viewer,
        layers=layers,
        picture=base64.b64encode(picture).decode(),
        chart=chart(record["history"]),
        meanings=_MEANINGS,
        unseen_share=float(np.mean(result.preview_unseen)),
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
        "unseen": [coarse_stack(result.preview_unseen, small, _CONFIDENCE, _shares)],
    }
    for k, preview in enumerate(result.previews):
        layers[f"pose{k}"] = [coarse_stack(preview, small, _POSES // count, display.encode)]
    for k, weights in enumerate([] if result.pixel_weights is None else result.pixel_weights):
        layers[f"weight{k}"] = [coarse_stack(weights, grid, _WEIGHTS // count, _shares)]
    if result.confidence is not None:
        layers["confidence"] = [coarse_stack(result.confidence, grid, _CONFIDENCE, _shares)]
    return layers


def _shares(values: Array) -> Array:
    return (np.clip(np.nan_to_num(values), 0, 1) * 255 + 0.5).astype(np.uint8)


def _placed(stack: Stack) -> dict[str, Any]:
    return {"shape": stack.samples.shape, "first_mm": stack.first_mm, "step_mm": stack.step_mm}


def _deflated(stack: Stack) -> Iterator[str]:
    """Yield the stack deflated, in pieces of base64, so that the page is never whole in memory."""
    packed, piece = zlib.compress(stack.samples.data, 1), 3 << 16
    for start in range(0, len(packed), piece):
        yield base64.b64encode(packed[start : start + piece]).decode()


def _shown(value: Any, form: str = ".4g") -> str:
    """Format a plain value of the record for a reader."""
    match value:
        case None | [] | "":
            return "none"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:z{form}}"
        case dict():
            return ", ".join(f"{key} {_shown(item, form)}" for key, item in value.items())
        case list():
            between = "; " if isinstance(value[0], list | dict) else ", "
            return between.join(_shown(item, form) for item in value)
    return str(value)
