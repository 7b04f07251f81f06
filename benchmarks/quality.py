"""All methods side by side, as tables and a picture. Each cell is error / faintest pore.

python -m benchmarks.quality [methods] [reference] [parts] [advice] [--picture FILE]
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import mpf_gpu as mpf
from benchmarks import reference
from mpf_gpu import simulate as sim
from mpf_gpu.core import Array
from tests import parts
from tests.scenes import POSES, scene

METHODS = ("fdk", "pnp", "average", "pixel-average", "mpf", "pixel-mpf", "ray-mpf", "poly-mpf")
SIZE, TILE_PX = 96, 150
Score = Callable[[Array], dict[str, float]]


def cell(figures: dict[str, float]) -> str:
    return f"{figures['error']:.1f} / {figures['pores']:.2f}"


def table(head: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    names = list(head)
    print("| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def by_method(scans: list[mpf.Scan], grid: mpf.Grid, score: Score) -> list[Array]:
    """A volume for each method. That of `pnp` is the best pose's."""

    def best(method: str) -> Array:
        choices = [[scan] for scan in scans] if method == "pnp" else [scans]
        volumes = (mpf.reconstruct(some, grid, method=method).volume for some in choices)
        return min(volumes, key=lambda volume: score(volume)["error"])

    return [best(method) for method in METHODS]


def methods(picture: Path | None) -> None:
    """On parts that need nothing but this checkout."""
    rows, strips = [], []
    for name, part in {
        "stack": parts.STACK,
        "flange": parts.FLANGE,
        "aluminium": parts.ALUMINIUM,
    }.items():
        scans, grid, truth = scene(part, SIZE)
        volumes = by_method(scans, grid, partial(sim.score, truth))
        rows.append([name, *(cell(sim.score(truth, volume)) for volume in volumes)])
        plane = np.abs(volumes[0] / sim.score(truth, volumes[0])["host"] - truth.host)
        z = (plane * truth.region).sum(axis=(1, 2)).argmax()
        shown = [volume / sim.score(truth, volume)["host"] for volume in volumes]
        strips.append([v[z, 8:-8, 8:-8] for v in [*shown, truth.host + 9 * truth.metal]])
    table(["Part", *(f"`{method}`" for method in METHODS)], rows)
    if picture:
        draw(strips, picture)


def draw(strips: list[list[Array]], path: Path) -> None:
    """Black is air, and white is 1.6 times the host."""
    page = Image.new("L", (TILE_PX * len(strips[0]), 26 + TILE_PX * len(strips)))
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(16)
    for col, name in enumerate([*METHODS, "truth"]):
        pen.text(((col + 0.5) * TILE_PX, 15), name, 255, font, "mm")
        for row, strip in enumerate(strips):
            tile = Image.fromarray((np.clip(strip[col] / 1.6, 0, 1) * 255).astype(np.uint8))
            page.paste(tile.resize((TILE_PX, TILE_PX)), (col * TILE_PX, 26 + row * TILE_PX))
    page.save(path, optimize=True)


def on_reference() -> None:
    """Every method, with the poses unknown. `pnp` is that of the first pose."""
    columns = []
    for part in reference.PARTS:
        folder = reference.case(part)
        job, column = mpf.load_job(folder / "job.toml"), []
        for method in METHODS:
            result = mpf.reconstruct(
                job.scans[: 1 if method == "pnp" else None], job.grid, method=method
            )
            column.append(reference.score(folder, result.volume))
        columns.append([f"{figures['error']:.2f} / {figures['pores']:.2f}" for figures in column])
    table(["", *reference.PARTS], zip((f"`{m}`" for m in METHODS), *columns, strict=True))


def on_hard_parts() -> None:
    """With what is left in the cavities, in % of the matrix."""
    cases = {name: (parts.PARTS[name], {}) for name in ("housing", "two-plastics", "shell")} | {
        "empty can": (parts.EMPTY_CAN, {}),
        "touching-void": (parts.TOUCHING_VOID, {}),
        "housing, a tenth of the dose": (parts.HOUSING, {"air_counts": 4_000}),
        "housing, one pose": (parts.HOUSING, {"poses": POSES[:1]}),
    }

    def row(name: str) -> list[str]:
        scans, grid, truth = scene(cases[name][0], SIZE, **cases[name][1])
        cavity = ndimage.binary_erosion(truth.body & (truth.attenuation == 0), iterations=2)
        cells = [name]
        for method in METHODS[-2:]:
            volume = mpf.reconstruct(scans, grid, method=method).volume
            figures = sim.score(truth, volume)
            left = (
                f" / {100 * volume[cavity].mean() / figures['host']:.0f}"
                if cavity.sum() > 50
                else ""
            )
            cells.append(cell(figures) + left)
        return cells

    table(["Part", "`ray-mpf`", "`poly-mpf`"], map(row, cases))


def advice() -> None:
    """The advised second pose, against the median of ten random ones."""

    def figures(part: sim.Part, pose: mpf.Pose) -> list[float]:
        (first,), grid, truth = scene(part, SIZE, POSES[:1])
        result = mpf.reconstruct(
            [first, sim.simulate_scan(part, first.geometry, pose, seed=1)], grid
        )
        found = sim.score(truth, result.volume)
        return [found["error"], found["pores"], float(result.confidence[truth.region].mean())]

    rows = []
    for name, part in {"pins": parts.PINS, "stack": parts.STACK}.items():
        rng, (first,) = np.random.default_rng(0), scene(part, SIZE, POSES[:1])[0]
        advised = figures(part, mpf.advise(first).pose)
        random = np.median([figures(part, parts.random_pose(rng)) for _ in range(10)], axis=0)
        rows.append([name, *(f"{e:.2f} / {p:.2f} / {c:.3f}" for e, p, c in (advised, random))])
    table(["Part", "Advised", "Median of ten random poses"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*")
    parser.add_argument("--picture", type=Path)
    asked = parser.parse_args()
    tables = {
        "methods": partial(methods, asked.picture),
        "reference": on_reference,
        "parts": on_hard_parts,
        "advice": advice,
    }
    if unknown := set(asked.tables) - set(tables):
        parser.error(f"no table is called {min(unknown)!r}. Choose from: {', '.join(tables)}")
    warnings.simplefilter("ignore", mpf.DataWarning)
    for name in asked.tables or tables:
        tables[name]()
