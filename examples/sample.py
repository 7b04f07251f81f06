"""A small stand-in for your scanner and your part: a plastic bracket with two steel pins."""

import numpy as np

import mpf_gpu as mpf

GEOMETRY = mpf.ConeBeam(
    source_object_mm=200,
    source_detector_mm=600,
    pixel_mm=3.0,
    detector_shape=(48, 48),
    angles_deg=np.arange(0, 360, 6),
)
GRID = mpf.Grid(shape=(40, 40, 40), voxel_mm=1.0)
TIPPED = mpf.Pose.from_euler_deg((75, 10, 20), translation_mm=(1, 0, 0))
FLAT, DARK = 40_000, 100

PART = np.zeros(GRID.shape, np.float32)  # Attenuation in 1/mm, [z, y, x].
PART[12:26, 11:29, 8:32] = 0.02
PART[26:31, 11:18, 8:20] = 0.02
PART[16:23, 14:18, 11:15] = PART[16:21, 20:24, 24:29] = 0.4
PART[18:21, 18:21, 18:21] = 0  # A pore between the pins.


def take_counts(pose: mpf.Pose) -> np.ndarray:
    """Return the raw images `[view, row, col]` of the part in a pose."""
    paths = mpf.Projector(GEOMETRY, GRID).forward(mpf.resample(PART, pose, GRID, order=1))
    # Two energies are enough to harden the beam, and so to throw streaks.
    transmission = (np.exp(-1.4 * paths) + np.exp(-0.6 * paths)) / 2
    return DARK + np.random.default_rng(0).poisson((FLAT - DARK) * transmission)


def take_scan(pose: mpf.Pose) -> mpf.Scan:
    """Return a scan of the part in a pose. The scan is not told the pose."""
    return mpf.Scan(-np.log((take_counts(pose) - DARK) / (FLAT - DARK)), GEOMETRY)
