"""The defect list: which indications the thresholds admit, and the verdict on each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpf_gpu.core import Array, Grid, InputError
from mpf_gpu.core.checks import freeze, numbers
from mpf_gpu.inspection.detection_limit import detection_limit, smallest_pores
from mpf_gpu.inspection.measure import CLEAR
from mpf_gpu.inspection.regions import LEAST_CONTRAST
from mpf_gpu.inspection.survey import LEAST_SIGNIFICANCE, MEASURES, NOISES, Survey, pooled

AIR_KINDS = ("pore", "crack", "gap", "void")
WANTED = 0.5
"""With an amplitude above this, the rays fit worse without the indication than with it."""
SEEN_WELL = 0.25
"""A pose with an error under this can tell an amplitude of 1 from one of 0."""
# A denoiser shrinks a defect by no more than this. Any further amplitude is the model's error.
_MOST_AMPLITUDE = 1.6
_DISTINCT = 5.0
# Noise reaches five errors somewhere in a million voxels, but hardly this many times as far.
_SURE = 1.2
# Nothing is emptier than air. Rays that want this many times its contrast make up for streaks.
_EMPTIEST = 1.5
# The rays hold the very noise that made a peak in the volume, so they can't refute a small one.
# Among a million voxels, such peaks reach this many times the significance of a broad region.
_SPECK_MARGIN = 2.5
# Poses may differ by this much in a real defect's amplitude, beyond so many times their errors.
_POSES_DIFFER, _AGREE_WITHIN = 0.15, 2.5


@dataclass(frozen=True)
class Thresholds:
    """What is listed. `find_defects` explains each; `None` follows the size of the part."""

    significance: float = 5.0
    min_contrast: float = 0.06
    min_diameter_mm: float = 0.0
    max_pore_mm: float | None = None
    max_inclusion_mm: float | None = None

    def __post_init__(self) -> None:
        least = {"significance": LEAST_SIGNIFICANCE, "min_contrast": LEAST_CONTRAST}
        for name, given in vars(self).items():
            if given is None and name.startswith("max_"):
                continue
            if (value := float(numbers(name, given, ()))) < least.get(name, 0):
                raise InputError(f"{name} must be {least.get(name, 0):g} or more, not {value:g}.")
            freeze(self, **{name: value})
        if self.min_contrast >= 1:
            raise InputError(
                f"min_contrast must be under 1, the contrast of air, not {self.min_contrast:g}. "
                "It is a fraction: write 0.1 for 10%."
            )


@dataclass(frozen=True, eq=False)
class Defects:
    """What `find_defects` returns. `len`, indexing and iteration go to `table`.

    Attributes:
        table: A NumPy record array with the columns of defects.csv, as in `table.volume_mm3` or
            `table[0].kind`. The confirmed defects come first, and then the widest.
        design: The same for what was too large to be a defect: each "cavity" and "insert".
        thresholds: Those that were used, by the names of `find_defects`' arguments.
        porosity: The confirmed pores, cracks, gaps and voids, as a fraction of the part's volume.
        smallest_pore_mm: `[z, y, x]` on `smallest_pore_grid`, the diameter of the smallest pore
            that would have been listed there; 0 in air, in metal and just under the surfaces.
        detection_limit: That map in a sentence.
    """

    table: np.recarray[Any, Any] = field(repr=False)
    design: np.recarray[Any, Any] = field(repr=False)
    thresholds: dict[str, float]
    porosity: float
    smallest_pore_mm: Array = field(repr=False)
    smallest_pore_grid: Grid = field(repr=False)
    detection_limit: str
    _figures: dict[str, Any] = field(repr=False)

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.table)

    def __getitem__(self, index: Any) -> Any:
        return self.table[index]

    def summary(self) -> dict[str, Any]:
        """Return the figures that result.json holds under "defects"."""
        confirmed = int((self.table.verdict == "confirmed").sum())
        return {
            "confirmed": confirmed,
            "doubtful": len(self) - confirmed,
            "porosity": self.porosity,
            **self._figures,
            "detection_limit": self.detection_limit,
            "cavities": int((self.design.kind == "cavity").sum()),
            "inserts": int((self.design.kind == "insert").sum()),
            "thresholds": self.thresholds,
        }


def list_defects(survey: Survey, thresholds: Thresholds) -> Defects:
    """Apply the thresholds to a survey, and judge what they admit."""
    columns, facts = survey.columns, survey.facts
    if thresholds.max_pore_mm is None:
        thresholds = replace(thresholds, max_pore_mm=facts["largest_pore_mm"])
    if thresholds.max_inclusion_mm is None:
        thresholds = replace(thresholds, max_inclusion_mm=facts["largest_inclusion_mm"])
    least, contrast = thresholds.significance, np.abs(columns["contrast"])
    amplitude, weight = pooled(survey.amplitudes, survey.errors)
    in_volume, in_rays = (
        contrast / columns["noise"],
        np.clip(amplitude, 1, _MOST_AMPLITUDE) * np.sqrt(weight),
    )
    # The pores of a foam are its "noise", and rays may not reach a void in thick metal.
    significance = np.where(
        contrast >= CLEAR, np.maximum(in_volume, in_rays), np.minimum(in_volume, in_rays)
    )
    if not survey.errors.shape[1]:
        significance = in_volume
    shown = (significance >= least) & (contrast >= thresholds.min_contrast)
    too_large = np.where(
        columns["contrast"] >= CLEAR,
        columns["diameter_mm"] > thresholds.max_inclusion_mm,
        np.cbrt(6 / math.pi * columns["volume_mm3"]) > thresholds.max_pore_mm,
    )
    listed = shown & ~too_large & (columns["diameter_mm"] >= thresholds.min_diameter_mm)
    refused = ((survey.errors < SEEN_WELL) & (survey.amplitudes < WANTED)).any(axis=1)
    refused |= _disagree(survey.amplitudes, survey.errors)
    refused |= amplitude * columns["contrast"] < -_EMPTIEST
    sure = least * np.where(contrast < CLEAR, _SURE, 1)
    wanted = (amplitude > WANTED) & (
        np.minimum(amplitude, _MOST_AMPLITUDE) * np.sqrt(weight) >= sure
    )
    # Errors that follow the metal or an edge are in every pose, but their surroundings are uneven.
    distinct = contrast >= _DISTINCT * columns["unevenness"]
    noises = [columns[name] for name in NOISES]
    speck = np.isin(columns["kind"], ("pore", "inclusion")) & (contrast < CLEAR)
    distinct &= ~speck | (contrast >= _SPECK_MARGIN * least * np.maximum(*noises))
    # To the rays, a faint fringe of the metal is the same as a hair's shift of its surface.
    distinct &= (columns["kind"] != "faint") | (columns["to_metal_mm"] >= facts["skin_mm"])
    confirmed = wanted & distinct & ~refused
    table = _table(survey, columns["kind"], listed, confirmed, significance)
    features = np.where(columns["contrast"] < 0, "cavity", "insert")
    design = _table(survey, features, shown & too_large, confirmed, significance)

    air, part_mm3 = table[np.isin(table.kind, AIR_KINDS)], max(facts["part_mm3"], 1e-30)
    smallest = smallest_pores(survey, least, thresholds.min_contrast, thresholds.min_diameter_mm)
    smallest_mm, sentence = detection_limit(survey, smallest)
    figures = {
        "porosity_with_doubtful": float(air["volume_mm3"].sum()) / part_mm3,
        "part_mm3": facts["part_mm3"],
        "poses_checked": survey.errors.shape[1],
        "smallest_pore_mm": smallest_mm,
    }
    porosity = float(air["volume_mm3"][air["verdict"] == "confirmed"].sum()) / part_mm3
    return Defects(
        table, design, dict(vars(thresholds)), porosity, smallest, survey.cells, sentence, figures
    )


def _disagree(amplitudes: Array, errors: Array) -> Array:
    """Tell for each indication whether its poses want amounts that can't be of one thing."""
    errors = np.hypot(errors, _POSES_DIFFER)
    scores = (np.nan_to_num(amplitudes) - pooled(amplitudes, errors)[0][:, None]) / errors
    return (scores**2).sum(axis=1) > _AGREE_WITHIN**2 * max(errors.shape[1] - 1, 1)


def _table(
    survey: Survey, kinds: Array, chosen: Array, confirmed: Array, significance: Array
) -> np.recarray[Any, Any]:
    rows = np.flatnonzero(chosen)
    rows = rows[np.lexsort((-survey.columns["diameter_mm"][rows], ~confirmed[rows]))]
    columns = {
        "id": np.arange(1, len(rows) + 1),
        "kind": kinds[rows],
        **{name: survey.columns[name][rows] for name in MEASURES},
        "verdict": np.where(confirmed[rows], "confirmed", "doubtful"),
        "significance": significance[rows],
        "unevenness": survey.columns["unevenness"][rows],
    }
    for k in range(survey.errors.shape[1]):
        columns[f"pose{k + 1}_amplitude"] = survey.amplitudes[rows, k]
        columns[f"pose{k + 1}_error"] = survey.errors[rows, k]
    table = np.recarray(len(rows), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table
