"""Scan an assembly with the faults of a real scanner, and write the case."""

import math
from collections.abc import Collection, Iterator
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from benchmarks.yardstick import other_scanner, standard_scanner
from benchmarks.yardstick.assemblies import ASSEMBLIES
from benchmarks.yardstick.defects import SEEDED_KINDS, add_defects, seed_defects
from benchmarks.yardstick.folders import new_folder, write_images
from benchmarks.yardstick.pieces import (
    Assembly,
    centres_mm,
    grain_texture,
    volume_fractions,
    without_metal,
)
from benchmarks.yardstick.setups import Setup, job_text
from benchmarks.yardstick.truth import Truth
from mpf_gpu.simulate.arrays import Counts, Floats, Mask
from mpf_gpu.simulate.detector import Faults


class Scanner(Protocol):
    """A module that models a scanner. `FAULTS` has the usual size of each fault."""

    FAULTS: Faults

    def plan_scans(self, size: int, rng: np.random.Generator) -> list[Setup]: ...

    def make_holder(self, top_mm: float) -> Assembly: ...

    def record_scan(
        self,
        part: Assembly,
        holder: Assembly,
        setup: Setup,
        faults: Faults,
        dose: float,
        rng: np.random.Generator,
    ) -> Iterator[Counts]: ...


SCANNERS: dict[str, Scanner] = {"standard": standard_scanner, "other": other_scanner}
FAULT_NAMES = tuple(field.name for field in fields(Faults))


def write_case(
    assembly: Assembly | str,
    out: Path | str,
    size: int = 160,
    seed: int = 0,
    without: Collection[str] = (),
    metal: bool = True,
    *,
    defects: bool = True,
    dose: float = 1.0,
    scanner: str = "standard",
    poses: int = 2,
) -> Path:
    """Scan an assembly, and return the folder of the case.

    The folder gets 16-bit TIFF counts with a flat and a dark for each pose; job.toml, which knows
    only what an operator would; posed.toml, with the true poses and geometry; and truth.npz.

    Args:
        assembly: Pieces, or a name in `ASSEMBLIES`. One that has pores of its own is not seeded.
        out: A new or empty folder.
        size: The voxels along a side of the 58.8 mm field. Pixels and views go with it.
        seed: Chooses the defects, the tipped poses, the noise, and the size of each fault within a
            third of its usual one.
        without: Names in `FAULT_NAMES` to leave out, or "all" among them.
        metal: Whether the part is scanned with its metal.
        defects: Whether it has cracks, faint spots, pores and specks. Its gaps and voids stay.
        dose: Multiplies the photons of each view.
        scanner: A name in `SCANNERS`.
        poses: The number of scans: 1, 2 or 3.

    Raises:
        ValueError: A name is unknown, or a number is out of range.
        FileExistsError: `out` holds something.
    """
    _check_names("assembly", [assembly] if isinstance(assembly, str) else [], ASSEMBLIES)
    _check_names("scanner", [scanner], SCANNERS)
    without = [without] if isinstance(without, str) else without
    _check_names("fault", without, ("all", *FAULT_NAMES))
    if size < 16 or seed < 0 or not 0 < dose < math.inf or poses not in (1, 2, 3):
        raise ValueError(
            "Expected a size of 16 or more, a seed of 0 or more, a dose above 0, and 1 to 3 poses, "
            f"but found {size}, {seed}, {dose} and {poses}."
        )
    model = SCANNERS[scanner]
    pieces = ASSEMBLIES[assembly] if isinstance(assembly, str) else assembly
    with new_folder(Path(out)) as folder:
        sound = tuple(p for p in pieces if p.defect not in SEEDED_KINDS)
        if not defects:
            pieces = sound
        elif pieces == sound:
            pieces = add_defects(sound, seed_defects(sound, seed))
        part, fractions = pieces if metal else without_metal(pieces), volume_fractions(sound, size)
        points = _column_ends(fractions["air"] < 0.9)
        stated, true = model.plan_scans(size, np.random.default_rng([seed, 1]))[:poses], []
        for k, planned in enumerate(stated):
            rng = np.random.default_rng([seed, 2, k])
            faults = _draw_faults(model.FAULTS.of_scan(k), without, rng)
            true.append(setup := _misalign(planned, faults, rng))
            lowest = (points @ setup.rotation[2]).min() + setup.translation_mm[2]
            holder = model.make_holder(lowest - 0.3) if faults.holder else ()
            images = model.record_scan(part, holder, setup, faults, dose, rng)
            write_images(folder / f"pose{k}", images)
        (folder / "job.toml").write_text(job_text(stated, size))
        (folder / "posed.toml").write_text(job_text(true, size, poses=True, axes=True))
        Truth(
            {name: np.round(255 * f).astype(np.uint8) for name, f in fractions.items()},
            sound[0].material,
            metal,
            tuple(p for p in pieces if p.defect),
            np.array([s.rotation for s in true]),
            np.array([s.translation_mm for s in true]),
            np.array([s.source_object_mm for s in true]),
            grain_texture(pieces, size),
        ).save(folder)
    return Path(out)


def _column_ends(filled: Mask) -> Floats:
    """Return the centres of the voxels that end a run along z. In any pose, one is lowest."""
    ends = filled.copy()
    ends[1:-1] &= ~(filled[:-2] & filled[2:])
    return centres_mm(np.argwhere(ends), len(filled))


def _check_names(what: str, names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"There is no {what} {name!r}. Choose from: {', '.join(known)}.")


def _draw_faults(usual: Faults, without: Collection[str], rng: np.random.Generator) -> Faults:
    """Return one scan's faults. All are drawn, so that leaving one out changes no other."""
    sizes = {name: size * rng.uniform(2 / 3, 4 / 3) for name, size in asdict(usual).items()}
    absent = FAULT_NAMES if "all" in without else without
    return Faults(**sizes | dict.fromkeys(absent, 0.0))


def _misalign(setup: Setup, faults: Faults, rng: np.random.Generator) -> Setup:
    """Return the true geometry of a scan whose stated geometry is `setup`."""
    signs = rng.choice((-1, 1), 3).tolist()
    return replace(
        setup,
        magnification=setup.magnification * (1 + signs[0] * faults.scale),
        axis_shift_px=signs[1] * faults.askew,
        roll_deg=signs[2] * faults.askew / 4,
    )
