"""A pose and a verdict for each scan."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from mpf_gpu.backends import Backend
from mpf_gpu.core import Floats, InputError, Pose, Progress, Scan, silent, warn
from mpf_gpu.core.result import Verdict
from mpf_gpu.core.scan import label
from mpf_gpu.operators.filters import binomial_blur, dilate
from mpf_gpu.registration.coarse import Survey, survey
from mpf_gpu.registration.field import apply_transform, draw, invert
from mpf_gpu.registration.match import Match, Objection, match

_HINT_DEG = 30
_DIFFERENCES: dict[Objection, str] = {
    "shape": "their shapes differ",
    "metal": "one has metal where the other has none",
    "inside": "their voids or inserts differ",
}
_MIRROR_ADVICE = (
    "One of the two has its images flipped or its angles reversed. Check flip_rows, flip_cols, "
    "transpose and the sign of angles_deg."
)


def find_poses(
    backend: Backend, scans: Sequence[Scan], *, progress: Progress = silent
) -> tuple[list[Pose], list[Verdict]]:
    """For calibrated, upright scans on the device.

    The first scan sets the frame, unless its pose is a hint and another's is given outright.
    """
    firm = [k for k, scan in enumerate(scans) if scan.pose and "pose" not in scan.hints]
    anchor = firm[0] if firm and scans[0].pose else 0
    poses = {anchor: scans[anchor].pose or Pose()} | {k: scans[k].pose or Pose() for k in firm}
    verdicts = {anchor: Verdict("reference", "This scan sets the frame.")}

    @cache
    def surveyed(k: int) -> Survey:
        return survey(backend, scans[k], label(scans[k], k))

    for k, scan in enumerate(scans):
        if k == anchor:
            continue
        progress("Finding poses", len(verdicts) - 1, len(scans) - 1)
        name = label(scan, k)
        if k in poses:
            transform = _as_transform(poses[k] @ poses[anchor].inverse())
            try:
                fits = _may_fit(surveyed(anchor), surveyed(k), transform)
            except InputError:  # A pose that is given needs no part to be seen.
                fits = True
            verdicts[k] = _given(fits, name, label(scans[anchor], anchor))
            continue
        tries = []
        for other, known in poses.items():
            hint = None if scan.pose is None else _as_transform(scan.pose @ known.inverse())
            tries.append((match(backend, surveyed(other), surveyed(k), hint), other))
            # Another scan may share more of the part with this one, or have other streaks.
            if not (tries[-1][0].rivals or tries[-1][0].objection == "shape"):
                break
        found, other = min(tries, key=lambda t: (t[0].objection == "shape", len(t[0].rivals)))
        poses[k], verdicts[k] = _judge(
            found, poses[other], scan.pose, name, label(scans[other], other)
        )
    if len(scans) > 1:
        progress("Finding poses", len(scans) - 1, len(scans) - 1)
    return [poses[k] for k in range(len(scans))], [verdicts[k] for k in range(len(scans))]


def job_line(pose: Pose, refine: bool = False) -> str:
    """The pose as a job file gives it."""
    angles, shift = (
        ", ".join(f"{round(value, digits) + 0.0:g}" for value in values)
        for values, digits in ((pose.euler_deg, 3), (pose.translation_mm, 4))
    )
    hint = ", refine = true" if refine else ""
    return f"pose = {{ euler_deg = [{angles}], translation_mm = [{shift}]{hint} }}"


def _judge(
    found: Match, known: Pose, hint: Pose | None, name: str, other: str
) -> tuple[Pose, Verdict]:
    """Refuse, warn or accept. `known` is the pose of the scan that `other` names."""
    pose, *rivals = (Pose(m[:, :3], m[:, 3]) @ known for m in (found.transform, *found.rivals))
    problems = []
    if found.objection == "mirror":
        if found.sure:
            raise InputError(
                f"{name} is a mirror image of {other}, which no pose is. {_MIRROR_ADVICE}"
            )
        problems.append(
            f"{name} fits {other} a little better when mirrored. If so: {_MIRROR_ADVICE}"
        )
    elif found.objection:
        difference = f"in the pose that fits best, {_DIFFERENCES[found.objection]}"
        if found.sure:
            raise InputError(
                f"{name} does not show the same part as {other}: {difference}. Check the files, "
                "the distances, the pixel size and the sense of rotation. If it is the same part, "
                f"give this scan's pose, which is then kept. The best was:\n{job_line(pose)}"
            )
        problems.append(
            f"{name} agrees with {other} only in part: {difference}. A fixture or a loose piece "
            "can do that. Check the overlay in the report."
        )
    if rivals:
        lines = "\n".join(job_line(one, refine=True) for one in (pose, *rivals))
        problems.append(
            f"{name} fits {other} equally well in several poses, as a symmetric part does. The "
            "first below was taken. If the part was turned otherwise, put the line that is nearest "
            "to how it lay in this scan's [[scan]] table. A marker on the part, such as a bead, "
            f"settles it in later scans.\n{lines}"
        )
    change = pose.rotation @ (hint or pose).rotation.T
    rotation = np.degrees(Rotation.from_matrix(change).magnitude())
    refined = hint is not None and rotation < _HINT_DEG
    if rotation >= _HINT_DEG:
        problems.append(
            f"{name} does not fit near its hinted pose, so one {rotation:.0f} degrees from it was "
            f"taken: {job_line(pose)}"
        )
    for warning in problems:
        warn(warning)
    how = f"Refined from the hint, against {other}." if refined else f"Found against {other}."
    message = " ".join([how, *problems])
    if rivals:
        return pose, Verdict("ambiguous", message, found.fit, tuple(rivals))
    return pose, Verdict("refined" if refined else "found", message, found.fit)


def _given(fits: bool, name: str, other: str) -> Verdict:
    if fits:
        return Verdict("given", "The pose was given, and kept.")
    warning = (
        f"The pose given for {name} was kept, but it does not lay the part on {other}, unless a "
        "dense fixture makes the difference. A pose takes a point of the common frame to the "
        "scan's. Leave it out to have it found, or add refine = true."
    )
    warn(warning)
    return Verdict("given", warning)


def _may_fit(first: Survey, second: Survey, transform: Floats) -> bool:
    """Whether one scan's material, and its metal, lie mostly on the other's."""
    sides = ((first, second, transform), (second, first, invert(transform)))
    metal = min(float(one.value.values.max()) for one in (first, second)) / 3
    # The blur keeps streaks in the air from passing for material.
    for level, blur, least in [(0.6, 1, 0.88)] + [(metal, 0, 0.8)] * (metal > 1.5):
        shares = []
        for ours, theirs, onto in sides:
            offsets = draw(binomial_blur(ours.value.values, blur) > level, 4000)
            there = apply_transform(onto, ours.value.points(offsets))
            near = dilate(theirs.value.values > level / 2).take(theirs.value.offsets(there))
            seen = theirs.seen.at(there) * theirs.seen.holds(there) > 0.99
            shares.append(near[seen].mean() if seen.any() else 1.0)
        if max(shares) < least:
            return False
    return True


def _as_transform(pose: Pose) -> Floats:
    return np.column_stack([pose.rotation, pose.translation_mm])
