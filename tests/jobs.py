"""A small job on disk, for the tests of the command line and of the docs."""

import tifffile

from mpf_gpu import Pose
from mpf_gpu import simulate as sim
from mpf_gpu.simulate.demo import FLANGE

EULER_DEG = [84, 12, 25]


def write_job(folder, n=32, posed=True):
    """job.toml, with two scans of the flange on n x n pixels, in `pose0` and `pose1` beside it."""
    geometry, tables = sim.fitting_geometry(FLANGE, n, views=40), []
    for k, euler_deg in enumerate(([0, 0, 0], EULER_DEG)):
        views, flat, dark = sim.simulate_counts(FLANGE, geometry, Pose.from_euler_deg(euler_deg))
        images = {f"view_{i:04}": view for i, view in enumerate(views)}
        (folder / f"pose{k}").mkdir(parents=True)
        for name, image in (images | {"flat": flat, "dark": dark}).items():
            tifffile.imwrite(folder / f"pose{k}" / f"{name}.tif", image)
        pose = f"pose = {{ euler_deg = {euler_deg}, translation_mm = [0, 0, 0] }}\n"
        tables.append(
            f'[[scan]]\nimages = "pose{k}/view_*.tif"\n'
            f'flat = "pose{k}/flat.tif"\ndark = "pose{k}/dark.tif"\n'
            f"source_object_mm = {geometry.source_object_mm}\n"
            f"source_detector_mm = {geometry.source_detector_mm}\n"
            f"pixel_mm = {geometry.pixel_mm}\n"
            "angles_deg = { start = 0, step = 9 }\n" + (pose if posed else "")
        )
    (folder / "job.toml").write_text("\n".join(tables))
    return folder / "job.toml"
