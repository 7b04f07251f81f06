"""An ideal scanner, on which the paper's methods are ranked, and its score.

Its scans have a polychromatic beam, partial volume, 1% scatter and Poisson noise.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from benchmarks.yardstick.folders import new_folder, write_images
from benchmarks.yardstick.ideal_parts import PARTS
from benchmarks.yardstick.pieces import FIELD_MM, Piece
from benchmarks.yardstick.setups import HORIZONTAL, OBLIQUE, VERTICAL, Setup, job_text
from benchmarks.yardstick.tracing import Scene, bin_rays
from mpf_gpu import Grid, simulate
from mpf_gpu.simulate.arrays import Counts
from mpf_gpu.simulate.detector import DARK, digitise
from mpf_gpu.simulate.materials import MU, SPECTRUM

_AIR_COUNTS, _SCATTER = 40_000, 0.01
_SETUPS = {
    "disks": (VERTICAL, HORIZONTAL),
    "connector": (VERTICAL, HORIZONTAL, OBLIQUE),
    "casting": (VERTICAL, OBLIQUE),
}
# Each scan's axis shift in pixels and roll in degrees.
_ASKEW = ((2.3, 0.5), (-1.6, -0.3), (0.7, 0.2))


def write_ideal_case(
    part: str,
    out: Path | str,
    binning: int = 8,
    seed: int = 0,
    metal: bool = True,
    askew: bool = False,
) -> Path:
    """Scan a part on the ideal scanner, and return the folder of the case.

    The folder gets 16-bit TIFF counts with a flat and a dark for each pose; job.toml, which does
    not know the poses; posed.toml, which does; and truth.npz.

    Args:
        part: A name in `PARTS`.
        out: A new or empty folder.
        binning: Of the paper's scans: 8 gives 112³ voxels, and 2 gives 448³.
        seed: Chooses the noise.
        metal: Whether the part is scanned with its metal, or with cavities in its place.
        askew: Whether the detector is shifted and rolled, which neither job file says.

    Raises:
        ValueError: The part is unknown, or `binning` is out of range.
        FileExistsError: `out` holds something.
    """
    if part not in PARTS:
        raise ValueError(f"There is no part {part!r}. Choose from: {', '.join(PARTS)}.")
    if not 1 <= binning <= 56:
        raise ValueError(f"Expected a binning from 1 to 56, but found {binning}.")
    setups, size = [_bin(setup, binning) for setup in _SETUPS[part]], 896 // binning
    if askew:
        faults = zip(setups, _ASKEW, strict=False)
        setups = [replace(s, axis_shift_px=shift, roll_deg=roll) for s, (shift, roll) in faults]
    rng = np.random.default_rng(seed)
    scanned = PARTS[part] if metal else PARTS[part].without_metal()
    with new_folder(Path(out)) as folder:
        for k, setup in enumerate(setups):
            write_images(folder / f"pose{k}", _record_scan(scanned, setup, rng))
        (folder / "job.toml").write_text(job_text(setups, size))
        (folder / "posed.toml").write_text(job_text(setups, size, poses=True))
        truth = simulate.truth(PARTS[part], Grid((size, size, size), FIELD_MM / size))
        np.savez_compressed(
            folder / "truth.npz",
            host=truth.host,
            metal=truth.metal,
            body=truth.body,
            voxel_mm=truth.grid.voxel_mm,
            pores=[(*p.centre_mm, p.half_mm[0]) for p in truth.pores],
            rotations=[s.rotation for s in setups],
            translations_mm=[s.translation_mm for s in setups],
        )
    return Path(out)


def score(case: Path | str, volume: ArrayLike) -> dict[str, float]:
    """Return `error`, `pores`, `metal` and `host`, as `mpf_gpu.simulate.score` defines them.

    Raises:
        ValueError: The volume is not finite, or not on the grid of the case's job files.
    """
    with np.load(Path(case, "truth.npz")) as stored:
        if "pores" not in stored:
            raise ValueError(f"{case} is from a scanner with faults. Use grade, not score.")
        matrix, metal, body = stored["host"], stored["metal"], stored["body"]
        grid = Grid(body.shape, float(stored["voxel_mm"]))
        pores = [simulate.pore((x, y, z), radius) for x, y, z, radius in stored["pores"]]
    # The score does not read the attenuation, which is not stored.
    truth = simulate.Truth(grid, np.empty(0, np.float32), matrix, metal, body, pores)
    return {k: round(v, 4) for k, v in simulate.score(truth, np.asarray(volume)).items()}


def _bin(setup: Setup, n: int) -> Setup:
    views, rows, cols = round(setup.views / n), setup.rows // n, setup.cols // n
    return replace(setup, views=views, rows=rows, cols=cols, pixel_mm=setup.pixel_mm * n)


def _record_scan(part: simulate.Part, setup: Setup, rng: np.random.Generator) -> Iterator[Counts]:
    """Yield the flat, the dark and each view."""
    pieces = tuple(
        Piece(s.kind, s.material, s.centre_mm, s.half_mm, s.turn_deg, p.material if p else "air")
        for s, p in zip(part.solids, part.holders, strict=True)
    )
    row, col = np.linspace(-1, 1, setup.rows)[:, None], np.linspace(-1, 1, setup.cols)
    flat = _AIR_COUNTS * (1 - 0.05 * (row**2 + col**2)) * rng.normal(1, 0.01, (row + col).shape)
    yield from (digitise(flat + DARK), digitise(np.zeros_like(flat) + DARK))
    down, across = (gaussian_filter(np.eye(n), (setup.cols / 6, 0)) for n in flat.shape)
    scene = Scene(pieces, (), setup)
    for view in range(setup.views):
        direct = bin_rays(scene.transmission(*setup.fan(view), MU, SPECTRUM))
        seen = (direct + _SCATTER * down @ direct @ across.T) / (1 + _SCATTER)
        yield digitise(rng.poisson(seen * flat) + float(DARK))
