"""The poses alone, without a reconstruction."""

from collections.abc import Iterable

from mpf_gpu.backends import select_backend
from mpf_gpu.core import Pose, Progress, Scan, silent
from mpf_gpu.pipeline.stages import prepare_scans, scan_list
from mpf_gpu.registration import find_poses


def register(
    scans: Iterable[Scan], *, device: str = "auto", progress: Progress | None = None
) -> list[Pose]:
    """Find how the part lay in each scan, as `reconstruct` does. No hint is needed.

    The first scan's pose is the identity unless it is given. A given pose is kept, or refined if
    the scan's `hints` hold "pose".

    Args:
        scans: One for each pose. They are calibrated as by `reconstruct`.
        device: "auto", "cpu", "cuda" or "cuda:N".
        progress: Called with a stage's name, the steps done and the steps in all.

    Returns:
        For each scan, the `Pose` from the common frame to its own.

    Raises:
        InputError: A scan shows another part, or the part's mirror image.
        DeviceError: The device is not there, or its memory ran out.

    Warns:
        DataWarning: Several poses fit equally well, or a given pose plainly does not fit.
    """
    given = scan_list(scans)
    backend = select_backend(device, *(scan.projections for scan in given))
    with backend.active():
        return find_poses(backend, prepare_scans(backend, given), progress=progress or silent)[0]
