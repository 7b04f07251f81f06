"""Fuse finished volumes. It is quick, but leaves more streaks than `reconstruct`."""

from sample import GEOMETRY, GRID, TIPPED, take_scan

import mpf_gpu as mpf

scans = [take_scan(mpf.Pose()), take_scan(TIPPED)]
# Put your own volumes here: in 1/mm, [z, y, x] on GRID, each as the part lay in its scan.
volumes = [mpf.fdk(scan, GRID) for scan in scans]

poses = mpf.register(scans)
fused = mpf.fuse_volumes(volumes, [GEOMETRY] * 2, poses, GRID)

between_the_pins = slice(16, 18), slice(17, 21), slice(17, 22)
for name, volume in {"One scan": volumes[0], "Fused": fused}.items():
    print(f"{name}: the plastic between the pins has {volume[between_the_pins].mean():.4f} / mm")
