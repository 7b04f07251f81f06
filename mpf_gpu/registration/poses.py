"""Find a pose, a scale and a verdict for each scan."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from mpf_gpu.backends import Backend
from mpf_gpu.core import Floats, InputError, Pose, Progress, Scan, note, silent, warn
from mpf_gpu.core.result import Verdict
from mpf_gpu.core.scan import label
from mpf_gpu.operators.filters import binomial_blur, dilate
from mpf_gpu.registration.coarse import Survey, survey
from mpf_gpu.registration.field import sample_offsets
from mpf_gpu.registration.match import Match, Objection, match
from mpf_gpu.registration.overlap import match_overlap, overlap_share
from mpf_gpu.registration.transforms import apply_transform, compose, invert, scale_of

# A pose this far from its hint is no refinement of it.
_HINT_DEG = 30
# With less than this share of either scan in the other's field, a free search may go astray.
_MOSTLY = 0.75
# A scanner's stated distance is seldom further off than this.
_USUAL_SCALE_ERROR = 0.02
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
    """Register calibrated, derotated scans on the device.

    The first scan sets the frame, unless its pose is a hint and another's is given outright. Each
    pose holds for the scan's geometry after `scale_geometry` with its verdict's `scale`.
    """
    firm = [k for k, scan in enumerate(scans) if scan.pose and "pose" not in scan.hints]
    anchor = firm[0] if firm and scans[0].pose else 0
    given = [_as_transform(scan.pose or Pose()) for scan in scans]
    placed = {k: given[k] for k in (anchor, *firm)}
    verdicts = {anchor: Verdict("reference", "This scan sets the frame.")}
    names = [label(scan, k) for k, scan in enumerate(scans)]

    @cache
    def surveyed(k: int) -> Survey:
        return survey(backend, scans[k], names[k])

    def distance_mm(k: int, other: int) -> float:
        """Return how far apart two scans' fields are said to be, so that a stack goes in order."""
        apart = invert(given[k])[:, 3] - invert(placed[other])[:, 3]
        return float(np.linalg.norm(apart)) if scans[k].pose else 0.0

    for k in sorted(set(range(len(scans))) - {anchor}, key=lambda k: distance_mm(k, anchor)):
        progress("Finding poses", len(verdicts) - 1, len(scans) - 1)
        if k in placed:
            try:
                transform = compose(given[k], invert(given[anchor]))
                fits = _may_fit(surveyed(anchor), surveyed(k), transform)
            except InputError:  # A pose that is given needs no part to be seen.
                fits = True
            verdicts[k] = _given(fits, names[k], names[anchor])
            continue
        tries = []
        for other in sorted(placed, key=lambda other: distance_mm(k, other)):
            hint = compose(given[k], invert(placed[other])) if scans[k].pose else None
            found = _match(backend, surveyed(other), surveyed(k), hint)
            # Another scan may share more of the part with this one, or have other streaks.
            flaws = found.objection == "shape", len(found.alternatives), found.undetermined == 6
            tries.append((flaws, found, other))
            if not any(flaws):
                break
        _, found, other = min(tries, key=lambda one: one[0])
        placed[k] = compose(found.transform, placed[other])
        verdicts[k] = _judge(found, placed[other], scans[k].pose, names[k], names[other])
    if len(scans) > 1:
        progress("Finding poses", len(scans) - 1, len(scans) - 1)
    poses = [
        (scan.pose or Pose()) if k in (anchor, *firm) else _as_pose(placed[k])
        for k, scan in enumerate(scans)
    ]
    return poses, [verdicts[k] for k in range(len(scans))]


def job_line(pose: Pose, refine: bool = False) -> str:
    """Return the pose as a job file gives it."""
    angles, shift = (
        ", ".join(f"{round(value, digits) + 0.0:g}" for value in values)
        for values, digits in ((pose.euler_deg, 3), (pose.translation_mm, 4))
    )
    hint = ", refine = true" if refine else ""
    return f"pose = {{ euler_deg = [{angles}], translation_mm = [{shift}]{hint} }}"


def _match(backend: Backend, first: Survey, second: Survey, hint: Floats | None) -> Match:
    if hint is None or overlap_share(first, second, hint) > _MOSTLY:
        return match(backend, first, second, hint)
    refined = match_overlap(backend, first, second, hint)
    if (refined.objection or refined.undetermined == 6) and not (first.is_cut and second.is_cut):
        # One scan shows the whole part, so the hint is wrong.
        return match(backend, first, second, hint)
    return refined


def _judge(found: Match, known: Floats, hint: Pose | None, name: str, other: str) -> Verdict:
    """Refuse, warn or accept. `known` leads from the common frame to the scan named `other`."""
    pose, *others = (_as_pose(compose(t, known)) for t in (found.transform, *found.alternatives))
    scale = round(1 / scale_of(compose(found.transform, known)), 7)
    problems = _objections(found, pose, name, other)
    if others:
        lines = "\n".join(job_line(one, refine=True) for one in (pose, *others))
        problems.append(
            f"{name} fits {other} equally well in several poses, as a symmetric part does. No "
            "pore, inclusion or other detail that both scans show tells them apart, so the choice "
            "does no harm to any such detail, and the first below was taken. To fuse what is too "
            "faint for one scan as well, put the line that is nearest to how the part lay in this "
            f"scan's [[scan]] table, or mark the part with a bead.\n{lines}"
        )
    change = pose.rotation @ (hint or pose).rotation.T
    degrees = np.degrees(Rotation.from_matrix(change).magnitude())
    if degrees >= _HINT_DEG:
        problems.append(
            f"{name} does not fit near its hinted pose, so one {degrees:.0f} degrees from it was "
            f"taken: {job_line(pose)}"
        )
    refined = hint is not None and degrees < _HINT_DEG
    said = [f"Refined from the hint, against {other}." if refined else f"Found against {other}."]
    if found.undetermined:
        said.append(
            f"What both scans show leaves {found.undetermined} of the pose's 6 degrees of freedom "
            "open. There the hint was kept."
        )
    if scale != 1:
        rescaled = (
            f"The source-to-object distance of {name} was changed by {scale - 1:+.2%}, which "
            f"gives the part the size that it has in {other}."
        )
        if abs(scale - 1) > _USUAL_SCALE_ERROR:
            problems.append(f"{rescaled} Check both scans' distances, as either may be wrong.")
        else:
            note(rescaled)
            said.append(rescaled)
    for warning in problems:
        warn(warning)
    verdict = Verdict("refined" if refined else "found", " ".join(said + problems), found.fit)
    return replace(
        verdict,
        status="ambiguous" if others else verdict.status,
        alternatives=tuple(others),
        scale=scale,
    )


def _objections(found: Match, pose: Pose, name: str, other: str) -> list[str]:
    """Raise an objection that is sure, and return any other as a warning."""
    if not found.objection:
        return []
    if found.undetermined:
        return [
            f"{name} does not fit {other} where its hinted pose has them overlap, so the hint was "
            "kept as it is. Check the pose, and the overlay in the report."
        ]
    if found.objection == "mirror":
        if found.sure:
            raise InputError(
                f"{name} is a mirror image of {other}, which no pose is. {_MIRROR_ADVICE}"
            )
        return [f"{name} fits {other} a little better when mirrored. If so: {_MIRROR_ADVICE}"]
    difference = f"in the pose that fits best, {_DIFFERENCES[found.objection]}"
    if found.sure:
        raise InputError(
            f"{name} does not show the same part as {other}: {difference}. Check the files, "
            "the distances, the pixel size and the sense of rotation. If it is the same part, "
            f"give this scan's pose, which is then kept. The best was:\n{job_line(pose)}"
        )
    return [
        f"{name} agrees with {other} only in part: {difference}. A fixture or a loose piece "
        "can do that. Check the overlay in the report."
    ]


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
    """Return whether one scan's material, and its metal, lie mostly on the other's."""
    sides = ((first, second, transform), (second, first, invert(transform)))
    metal = min(float(one.value.values.max()) for one in (first, second)) / 3
    # The blur keeps streaks in the air from passing for material.
    for level, blur, least in [(0.6, 1, 0.88)] + [(metal, 0, 0.8)] * (metal > 1.5):
        shares = []
        for ours, theirs, onto in sides:
            offsets = sample_offsets(binomial_blur(ours.value.values, blur) > level, 4000)
            there = apply_transform(onto, ours.value.points(offsets))
            near = dilate(theirs.value.values > level / 2).take(theirs.value.offsets(there))
            seen = theirs.seen.at(there) * theirs.seen.holds(there) > 0.99
            shares.append(near[seen].mean() if seen.any() else 1.0)
        if max(shares) < least:
            return False
    return True


def _as_transform(pose: Pose) -> Floats:
    return np.column_stack([pose.rotation, pose.translation_mm])


def _as_pose(transform: Floats) -> Pose:
    """Return the rigid pose that is left once the scan has been scaled about its origin."""
    rigid = transform / scale_of(transform)
    return Pose(rigid[:, :3], rigid[:, 3])
