"""The run whose checkpoints release 0.1.0 left in format-1/. Never make them again."""

from pathlib import Path

import numpy as np

import mpf_gpu as mpf

FOLDER = Path(__file__).parent / "format-1"
RUN = {"grid": mpf.Grid((14, 14, 14), 1.0), "method": "mpf", "iterations": 4, "device": "cpu"}


def scans():
    """A ball on the axis, in whole numbers, so that every machine gets the same bits."""
    row, col = 2 * np.indices((16, 16)) - 15
    chords = np.floor(np.sqrt(np.maximum(100 - row**2 - col**2, 0) * 256)) / 256
    geometry = mpf.ConeBeam(100, 200, 2, (16, 16), np.arange(12) * 30, (7.5, 7.5), 0)
    views = np.tile(chords.astype(np.float32), (12, 1, 1))
    turned = mpf.Pose([[1, 0, 0], [0, 0, -1], [0, 1, 0]], (0, 0, 0))
    return [mpf.Scan(views, geometry, pose) for pose in (mpf.Pose(), turned)]
