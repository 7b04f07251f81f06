"""A result made up from a part's truth, so that tests know what each picture must show."""

from dataclasses import replace

import numpy as np

from mpf_gpu import ConeBeam, Grid, Pose, Scan
from mpf_gpu import simulate as sim
from mpf_gpu.core.result import Result, Verdict
from tests.inspection import block

GRID = Grid((30, 40, 50), 1.0, (3, -2, 1))
PIN_MM = (15.5, 6.5, 4.5)
PART = sim.Part((sim.box("pmma", (3, -2, 1), (20, 15, 11)), sim.box("fe", PIN_MM, (2.5, 2.5, 2.5))))
GEOMETRY = ConeBeam(100, 300, 0.4, (8, 10), [0, 90, 180], (3.5, 5.0), 0.25)


def made_up(name="second", **changes):
    """The result and its scans. The second pose's preview lies 3 mm too far along x."""
    volume = sim.truth(PART, GRID).attenuation
    weight = np.broadcast_to(np.linspace(0, 1, 50, dtype=np.float32), GRID.shape)
    unseen = np.zeros(GRID.shape, bool)
    unseen[:3] = True
    result = Result(
        volume=volume,
        grid=GRID,
        method="pixel-mpf",
        poses=[Pose(), Pose.from_euler_deg((80, 10, 20), (1, 2, 3))],
        verdicts=[Verdict("reference", "It sets the frame."), Verdict("found", "Found.", 0.97)],
        geometries=[GEOMETRY, GEOMETRY],
        pixel_weights=np.stack([weight, 1 - weight]),
        confidence=weight,
        history=[
            {"iteration": k, "residual": 0.5**k, "change": 0.3**k, "seconds": 0.1}
            for k in (1, 2, 3)
        ],
        settings={
            "method": "pixel-mpf",
            "sigma": np.float32(0.125),
            "rings_removed": [False, True],
        },
        seconds={"estimate": 1.0, "solve": 2.0},
        warnings=[],
        previews=[volume, np.roll(volume, 3, axis=2)],
        preview_grid=GRID,
        preview_unseen=unseen,
    )
    scan = Scan(np.zeros(GEOMETRY.projections_shape, np.float32), GEOMETRY)
    return replace(result, **changes), [scan, replace(scan, name=name, binning=4)]


def flawed(name="second"):
    """A result with a defect of each kind, and the scans that show them."""
    volume, (first, second) = block.volume_of(block.FLAWED), block.scans_of(block.FLAWED)
    result, _ = made_up(
        volume=volume,
        grid=block.GRID,
        poses=block.POSES,
        geometries=[first.geometry, second.geometry],
        pixel_weights=None,
        confidence=np.ones_like(volume),
    )
    return result, [first, replace(second, name=name)]
