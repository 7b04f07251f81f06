"""A pose and a verdict for each scan."""

from collections.abc import Sequence

from mpf_gpu.backends import Backend
from mpf_gpu.errors import InputError
from mpf_gpu.estimate.verdict import Verdict
from mpf_gpu.geometry import Pose, Scan
from mpf_gpu.geometry.scan import label
from mpf_gpu.progress import Progress, silent


def find_poses(
    backend: Backend, scans: Sequence[Scan], *, progress: Progress = silent
) -> tuple[list[Pose], list[Verdict]]:
    """For calibrated, upright scans on the device. The first scan sets the frame."""
    poses, verdicts = [scans[0].pose or Pose()], [Verdict("reference", "This scan sets the frame.")]
    for k, scan in enumerate(scans[1:], 1):
        if scan.pose is None:
            raise InputError(f"{label(scan, k)} has no pose. Give it one.")
        poses.append(scan.pose)
        verdicts.append(Verdict("given", "The pose was given, and kept."))
    return poses, verdicts
