"""Fuse two scans that are held as raw counts, and write the folder `example-out`."""

import numpy as np
from sample import DARK, FLAT, GEOMETRY, TIPPED, take_counts

import mpf_gpu as mpf

scans = []
for name, counts in {"upright": take_counts(mpf.Pose()), "tipped": take_counts(TIPPED)}.items():
    transmission = np.maximum(counts - DARK, 0.5) / (FLAT - DARK)
    scans.append(mpf.Scan(-np.log(transmission), GEOMETRY, name=name))

# The second pose, the axis of rotation and the grid are all found from the data.
result = mpf.reconstruct(scans)
mpf.save_result(result, scans, "example-out", overwrite=True)

print("The second pose, in degrees:", result.poses[1].euler_deg.round(1))
print("Open example-out/report.html")
