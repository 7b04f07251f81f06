"""The part that `mpf-gpu demo` scans."""

from mpf_gpu.core import Pose, Progress, Scan, silent
from mpf_gpu.simulate.detector import USUAL_FAULTS, Faults
from mpf_gpu.simulate.faulty import simulate_faulty_scan
from mpf_gpu.simulate.scanner import fitting_geometry
from mpf_gpu.simulate.solids import Part, box, cylinder, pore

# A plastic flange with a ring of studs, whose streaks hide the pores and the crack between them.
FLANGE = Part(
    (
        cylinder("pmma", (0, 0, 0), (23, 20, 11)),
        cylinder("fe", (15, 1, 0), (2.8, 2.8, 3.5)),
        cylinder("cu", (7, 12, 0), (2.2, 2.2, 3.5)),
        cylinder("fe", (-8, 11, 0), (2.8, 2.8, 3.5)),
        cylinder("cu", (-16, -1, 0), (2.2, 2.2, 3.5)),
        cylinder("fe", (-6, -12, 0), (2.8, 2.8, 3.5)),
        box("fe", (9, -10, 0), (3.2, 1.8, 3.5), (0, 0, 35)),
        cylinder("air", (2, 1, 3), (3.5, 3.5, 8)),
        box("air", (-7, -3, 0), (3.5, 0.5, 3), (0, 0, -55)),
        box("air", (-11, 4, -8.5), (6, 2, 2.5), (0, 0, 20)),
        pore((-0.5, 11.5, 0), 1.4),
        pore((11, 6.8, 0), 1.1),
        pore((-12, 5, 0), 1.2),
        pore((1.5, -11, 0), 1.1),
        pore((8.5, -3, 0), 1.0),
        pore((12, -4, 7), 1.5),
    )
)
POSES = {
    "demo part lying flat": Pose(),
    "demo part on its edge": Pose.from_euler_deg((84, 33, 25), (1.0, -0.7, 0.9)),
}


def demo_scans(
    n: int = 128, progress: Progress = silent, faults: Faults = USUAL_FAULTS
) -> list[Scan]:
    """Scan the flange lying flat and on its edge, and leave the poses and the axis unsaid."""
    geometry = fitting_geometry(FLANGE, n, views=n * 5 // 4)
    scans: list[Scan] = []
    for k, (name, pose) in enumerate(POSES.items()):
        progress("Simulating scans", k, len(POSES))
        scan = simulate_faulty_scan(FLANGE, geometry, pose, faults.of_scan(k), seed=k)
        scans.append(Scan(scan.projections, geometry, name=name))
    progress("Simulating scans", len(POSES), len(POSES))
    return scans
