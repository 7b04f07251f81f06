"""Analytic parts, their scans and their scores, for the demo, the tests and the benchmarks."""

from mpf_gpu.simulate.detector import USUAL_FAULTS, Faults
from mpf_gpu.simulate.faulty import simulate_faulty_scan
from mpf_gpu.simulate.scanner import fitting_geometry, fitting_grid, simulate_counts, simulate_scan
from mpf_gpu.simulate.scoring import Truth, score, truth
from mpf_gpu.simulate.solids import Part, Solid, ball, box, cylinder, pore

__all__ = [
    "USUAL_FAULTS",
    "Faults",
    "Part",
    "Solid",
    "Truth",
    "ball",
    "box",
    "cylinder",
    "fitting_geometry",
    "fitting_grid",
    "pore",
    "score",
    "simulate_counts",
    "simulate_faulty_scan",
    "simulate_scan",
    "truth",
]
