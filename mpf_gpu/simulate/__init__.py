"""Analytic parts, their scans and their scores, for the demo, the tests and the benchmarks."""

from mpf_gpu.simulate.scanner import fitting_geometry, fitting_grid, simulate_counts, simulate_scan
from mpf_gpu.simulate.scoring import Truth, score, truth
from mpf_gpu.simulate.solids import Part, Solid, ball, box, cylinder, pore

__all__ = [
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
    "simulate_scan",
    "truth",
]
