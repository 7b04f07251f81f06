"""What a case truly holds, and the file truth.npz that keeps it."""

import json
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.yardstick.materials import METALS
from benchmarks.yardstick.pieces import Assembly, Piece
from mpf_gpu.simulate.arrays import Floats, Singles

# The stored names of a `Piece`'s fields, in their order.
_KEYS = ("kind", "material", "centre", "half", "turn_deg", "within", "density", "defect")


@dataclass(frozen=True, eq=False)
class Truth:
    """A case, in the frame of its first pose.

    Attributes:
        fractions: Each material's volume fraction `[z, y, x]`, from 0 to 255. Gaps and voids are
            there and seeded defects are not. The metal is there even if it was not scanned.
        matrix: The name of the matrix material.
        has_metal: Whether the metal was in the part when it was scanned.
        defects: The pieces that the grader looks for, with those in the metal.
        rotations: `[scan, 3, 3]`. A point p is at `rotation @ p + translation` in a scan.
        translations_mm: `[scan, 3]`.
        source_object_mm: Each scan's true distance.
        texture: What grains add to each voxel, as a fraction of the matrix's attenuation.
    """

    fractions: dict[str, NDArray[np.uint8]]
    matrix: str
    has_metal: bool
    defects: Assembly
    rotations: Floats
    translations_mm: Floats
    source_object_mm: Floats
    texture: Singles | None = None

    @property
    def size(self) -> int:
        return len(self.fractions["air"])

    @property
    def scanned_defects(self) -> Assembly:
        """Return the defects, less the voids of metal that was left out."""
        return tuple(d for d in self.defects if self.has_metal or d.within not in METALS)

    def save(self, case: Path) -> None:
        """Write truth.npz in the folder `case`."""
        volumes: dict[str, Any] = {f"share_{name}": f for name, f in self.fractions.items()}
        if self.texture is not None:
            volumes["texture"] = self.texture
        np.savez_compressed(
            case / "truth.npz",
            **volumes,
            host=self.matrix,
            has_metal=self.has_metal,
            defects=json.dumps([dict(zip(_KEYS, astuple(d), strict=True)) for d in self.defects]),
            rotations=self.rotations,
            translations_mm=self.translations_mm,
            source_object_mm=self.source_object_mm,
        )


def load_truth(case: Path | str) -> Truth:
    """Read the truth of the case in a folder."""
    with np.load(Path(case, "truth.npz")) as stored:
        if "defects" not in stored:
            raise ValueError(f"{case} is from the ideal scanner. Use score, not grade.")
        return Truth(
            {key.removeprefix("share_"): stored[key] for key in stored if key.startswith("share_")},
            str(stored["host"]),
            bool(stored["has_metal"]),
            tuple(map(_parse_piece, json.loads(str(stored["defects"])))),
            stored["rotations"],
            stored["translations_mm"],
            stored["source_object_mm"],
            stored.get("texture"),
        )


def true_defects(case: Path | str) -> Assembly:
    """List the scanned defects. Each has `defect` (its kind), `centre_mm` and `half_mm`."""
    return load_truth(case).scanned_defects


def _parse_piece(stored: dict[str, Any]) -> Piece:
    values: list[Any] = [tuple(v) if isinstance(v, list) else v for v in map(stored.get, _KEYS)]
    return Piece(*values)
