"""Settle the motions that edges leave open, such as a slide along a tube or a round part's spin."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from mpf_gpu.core import Floats
from mpf_gpu.registration import transforms as tf
from mpf_gpu.registration.coarse import CoarseVolume
from mpf_gpu.registration.field import Singles
from mpf_gpu.registration.refine import shared_edges
from mpf_gpu.registration.spots import Sightings, SpotPair

# A motion's stiffness is the mean square share of it that crosses the edges. It is open unless the
# scans have this share of that in common, with a floor on the stiffness for scans without noise.
_LEAST_COHERENCE, _LEAST_STIFFNESS = 0.15, 1e-3
# In voxels: a gap between edges that is within their error, and how far a rough pose may be off.
_UNNOTICED, _ROUGH = 0.025, 8


class Freedom:
    """Six independent motions of two aligned volumes, and which of them the edges leave open.

    Noise and streaks tilt an edge's normal, and so seem to resist every motion. They differ
    between the scans, so a motion counts as determined only if both resist it at the same places.
    """

    def __init__(self, volumes: Sequence[CoarseVolume], transform: Floats) -> None:
        fixed, moving = (volume.value for volume in volumes)
        offsets = shared_edges(volumes, transform)
        points, self.voxel_mm = fixed.points(offsets), fixed.grid.voxel_mm
        self.transform, (self.centre, self.radius_mm) = transform, tf.spread(points)
        turned = moving.normals(moving.offsets(tf.apply_transform(transform, points)))
        normals = fixed.normals(offsets), np.einsum("ji,jn->in", transform[:, :3], turned)
        ours, theirs = (tf.jacobian(points, n, self.centre, self.radius_mm)[:6] for n in normals)
        alike, unlike = (
            np.einsum("in,jn->ij", rows, rows) / max(4 * offsets.size, 1)
            for rows in (ours + theirs, ours - theirs)
        )
        self.stiffness = alike + unlike + _LEAST_STIFFNESS * np.eye(6)
        coherence, self.motions = linalg.eigh(alike - unlike, self.stiffness)
        self.is_open = coherence < _LEAST_COHERENCE

    def settle(self, spots: Sightings | None, hint: Floats | None) -> tuple[Floats, int]:
        """Move along the open motions to fit the spots, or else the hint.

        Returns the transform, and the number of open motions that the spots leave open too.
        """
        step, free = np.zeros(6), self.is_open
        if hint is not None:
            change = tf.compose(tf.invert(self.transform), hint)
            rotation = Rotation.from_matrix(change[:, :3] / tf.scale_of(change)).as_rotvec()
            shift = change @ np.append(self.centre, 1) - self.centre
            step = np.append(rotation * self.radius_mm, shift)
            # The motions are scaled so that these are root mean square gaps between the edges.
            free = free | (
                np.abs(self.motions.T @ self.stiffness @ step) < _UNNOTICED * self.voxel_mm
            )
        axes = np.linalg.qr(self.motions[:, free])[0]
        step = axes @ axes.T @ step
        axes = np.linalg.qr(self.motions[:, self.is_open])[0]
        if spots is None:
            return self._advance(step), axes.shape[1]
        slopes = self._displacements(spots.fixed) @ axes
        trust = (spots.evidence > 0) / spots.error_mm**2
        sizes, along = np.linalg.eigh(np.einsum("n,nai,naj->ij", trust, slopes, slopes))
        # The spots settle a motion if they give it to a voxel.
        along = along[:, sizes * self.voxel_mm**2 > 1]
        slopes = slopes @ along
        for _ in range(4):
            back = tf.apply_transform(tf.invert(self._advance(step)), spots.moving)
            gaps = (back - spots.fixed).T
            weights = trust / (1 + np.square(gaps).sum(axis=1) * trust / 4)
            normal = np.einsum("n,nai,naj->ij", weights, slopes, slopes)
            pull = np.einsum("n,nai,na->i", weights, slopes, gaps)
            step = step + axes @ along @ np.linalg.solve(normal, pull)
        return self._advance(step), axes.shape[1] - along.shape[1]

    def join(self, spots: SpotPair) -> Floats:
        """Return the transforms that lay a spot on one nearby, as far as the open motions can."""
        (here, signs), (there, their_signs) = spots.landmarks
        gaps = tf.apply_transform(tf.invert(self.transform), there).T - here.T[:, None]
        near = np.linalg.norm(gaps, axis=2) < _ROUGH * self.voxel_mm
        ours, theirs = np.nonzero(near & (signs[:, None] == their_signs))
        axes = np.linalg.qr(self.motions[:, self.is_open])[0]
        inverse = np.linalg.pinv(self._displacements(here[:, ours]) @ axes, rcond=0.1)
        return self._advance((axes @ inverse @ gaps[ours, theirs, :, None])[..., 0])

    def _displacements(self, points: Singles) -> Floats:
        """Return `[n, xyz, 6]`: how each point moves with each number of a step."""
        along = np.tile(np.eye(3), points.shape[1])
        rows = tf.jacobian(points.repeat(3, 1), along, self.centre, self.radius_mm)
        return rows[:6].T.reshape(-1, 3, 6)

    def _advance(self, steps: Floats) -> Floats:
        return tf.advance(self.transform, steps, self.centre, self.radius_mm)
