"""How well other orbits and stacked scans reconstruct: python -m benchmarks.orbits [METHOD ...]"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import mpf_gpu as mpf
from tests.pipeline.test_orbits import CENTRE, ORBITS, RADIUS, measure_ball, scan_of
from tests.pipeline.test_stacked import errors, fuse_folder


def main(methods: list[str]) -> None:
    for method in methods:
        for name, geometry in ORBITS.items():
            result = mpf.reconstruct([scan_of(geometry)], method=method)
            value, place = measure_ball(result, CENTRE, RADIUS)
            print(f"{method}, {name}: value {value - 1:+.1%}, place {place:.3f} voxel")
        with tempfile.TemporaryDirectory() as folder:
            slices = errors(fuse_folder(Path(folder), method))
        levels = np.array([one.mean() for one in slices])
        print(
            f"{method}, stack: noise {np.median([one.std() for one in slices]):.2%}, worst slice "
            f"{np.abs(levels).max():.2%}, largest step {np.abs(np.diff(levels)).max():.2%}"
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["auto", "mpf"])
