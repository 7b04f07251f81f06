"""Where the source, the part and the detector stand in each scan, and the job files that say so.

The rays are worked out here, not by `mpf_gpu`, so that a slip in its conventions shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.yardstick.pieces import FIELD_MM
from mpf_gpu.simulate.arrays import Floats, Triple


@dataclass(frozen=True)
class Setup:
    """One pose on a scanner. The views are evenly spaced over `sweep_deg`, from `start_deg`."""

    source_detector_mm: float
    magnification: float
    views: int
    rows: int
    cols: int
    euler_deg: Triple = (0, 0, 0)
    translation_mm: Triple = (0, 0, 0)
    pixel_mm: float = 0.254
    axis_shift_px: float = 0
    roll_deg: float = 0
    start_deg: float = 0
    sweep_deg: float = 360

    @property
    def source_object_mm(self) -> float:
        return self.source_detector_mm / self.magnification

    @property
    def ray_shape(self) -> tuple[int, int]:
        """Return the rows and columns of a view's rays, of which each pixel has 2 x 2."""
        return 2 * self.rows, 2 * self.cols

    @cached_property
    def rotation(self) -> Floats:
        return Rotation.from_euler("xyz", self.euler_deg, degrees=True).as_matrix()

    def fan(
        self, view: float, shift_px: Sequence[float] | Floats = (0, 0)
    ) -> tuple[Floats, Floats]:
        """Return the source and the fan of a view's rays, in scan coordinates.

        `shift_px` moves the image along the rows and the columns.
        """
        angle = np.radians(self.start_deg + self.sweep_deg * view / self.views)
        roll = np.radians(self.roll_deg)
        ahead = np.array([-np.sin(angle), np.cos(angle), 0])
        u, v = np.array([np.cos(angle), np.sin(angle), 0]), np.array([0, 0, 1.0])
        u, v = u * np.cos(roll) + v * np.sin(roll), v * np.cos(roll) - u * np.sin(roll)
        row = (0.5 - self.rows) / 2 - shift_px[0]
        col = (0.5 - self.cols) / 2 - shift_px[1] - self.axis_shift_px
        first = self.source_detector_mm * ahead + self.pixel_mm * (row * v + col * u)
        step = self.pixel_mm / 2
        return -self.source_object_mm * ahead, np.array([first, step * v, step * u])


# The first two have the distances, views and detectors of the paper's two scans.
VERTICAL = Setup(569.363, 3.87, 900, 960, 768)
HORIZONTAL = Setup(580.247, 3.47, 1150, 768, 960, (3, 88, 7), (1.2, -0.8, 1.5))
OBLIQUE = Setup(580.247, 3.2, 900, 900, 900, (52, -14, 131), (-1.5, 0.9, -0.6))


def draw_pose(rng: np.random.Generator) -> tuple[Triple, Triple]:
    """Return the Euler angles and the translation of a pose that is tipped by 50 to 90 degrees."""
    turns = rng.uniform((0, 50, 0), (360, 90, 360))
    euler = Rotation.from_euler("zxz", turns, degrees=True).as_euler("xyz", degrees=True)
    return tuple(euler.tolist()), tuple(rng.uniform(-1.5, 1.5, 3).tolist())


def job_text(setups: Sequence[Setup], size: int, poses: bool = False, axes: bool = False) -> str:
    """Return a job file for the scans, which gives their poses and their axes only if asked."""
    text = f"[grid]\nshape = {[size] * 3}\nvoxel_mm = {FIELD_MM / size:.6g}\n"
    for k, s in enumerate(setups):
        text += "\n[[scan]]\n"
        if axes:
            centre = [(s.rows - 1) / 2, (s.cols - 1) / 2 + s.axis_shift_px]
            text += f"centre_px = {centre}\nroll_deg = {s.roll_deg}\n"
        text += (
            f'images = "pose{k}/view_*.tif"\n'
            f'flat = "pose{k}/flat.tif"\ndark = "pose{k}/dark.tif"\n'
            f"source_object_mm = {s.source_object_mm:.4f}\n"
            f"source_detector_mm = {s.source_detector_mm}\npixel_mm = {s.pixel_mm:.6g}\n"
            f"angles_deg = {{ start = {s.start_deg:g}, step = {s.sweep_deg / s.views:.10g} }}\n"
        )
        if poses:
            text += (
                f"pose = {{ euler_deg = {list(s.euler_deg)}, "
                f"translation_mm = {list(s.translation_mm)} }}\n"
            )
    return text
