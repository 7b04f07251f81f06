"""Simulated scans with known defects, and their graders. README.md beside this file says more.

case = write_case("plug", "plug-0", size=96)
job = mpf.load_job(case / "job.toml")
grade(case, mpf.reconstruct(job.scans, job.grid).volume)
"""

from benchmarks.yardstick.assemblies import ASSEMBLIES, HELD_OUT, SPECIAL, STANDARD, TUNING
from benchmarks.yardstick.cases import FAULT_NAMES, SCANNERS, write_case
from benchmarks.yardstick.grading import Grade, grade
from benchmarks.yardstick.ideal import score, write_ideal_case
from benchmarks.yardstick.ideal_parts import PARTS
from benchmarks.yardstick.pieces import FIELD_MM, Assembly, Piece
from benchmarks.yardstick.truth import Truth, load_truth, true_defects

__all__ = [
    "ASSEMBLIES",
    "FAULT_NAMES",
    "FIELD_MM",
    "HELD_OUT",
    "PARTS",
    "SCANNERS",
    "SPECIAL",
    "STANDARD",
    "TUNING",
    "Assembly",
    "Grade",
    "Piece",
    "Truth",
    "grade",
    "load_truth",
    "score",
    "true_defects",
    "write_case",
    "write_ideal_case",
]
