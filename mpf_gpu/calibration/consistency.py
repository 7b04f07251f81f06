"""Check that the views agree with their angles, and name the likely cause if they do not.

Near the central row, a ray that is measured from both ends reads the same. Views in the wrong
order, a wrong step and an axis across the images all break that. Only what moves as the part
turns is compared, since what stands still agrees with any angles.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.calibration.opposite_rays import thumbnails
from mpf_gpu.calibration.symmetry import Pairs, locate
from mpf_gpu.core import Array, ConeBeam, Floats
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.operators.orbit import fan_deg, opposite_deg, orbit_of

_MOST_VIEWS, _BANDS = 180, 8
_FEWEST_COLS, _MOST_COLS = 12, 64
# A wandering focal spot moves up to this share of the detail, which on a body of revolution is all
# that moves.
_WOBBLE = 0.003
# Each view has a like one at least this well correlated, or what moves is mostly noise.
_CLEAR_SIGNAL = 0.8
# Opposite rays that correlate this well agree. The cone alone never lowers that by the second.
_AGREE, _MOST_MISMATCH = 0.85, 0.25
# A verdict needs this share of the rays to have been measured from both ends.
_LEAST_OPPOSED = 0.1


@dataclass(frozen=True)
class _Sinogram:
    """Weighted bands of rows, `[view, band, col]`, on columns that mirror about the axis."""

    values: Floats
    fans_deg: Floats

    @classmethod
    def of(cls, views: Array, geometry: ConeBeam) -> "_Sinogram":
        (row, col), (rows, cols) = centre_px(geometry), geometry.detector_shape
        reach = max(int(min(col, cols - 1 - col)), 0)
        starts = np.unique(np.arange(_BANDS) * rows // _BANDS)
        heights = np.diff(starts, append=rows)
        bands = np.add.reduceat(views.astype(np.float64), starts, axis=1) / heights[:, None]
        # Away from the central row, opposite rays cross different heights of the part.
        bands /= 1 + (10 * (starts + (heights - 1) / 2 - row) / cols)[:, None] ** 2
        bands = ndimage.gaussian_filter1d(bands, 1.0, mode="nearest")
        columns = np.linspace(col - reach, col + reach, 2 * reach + 1, dtype=np.float64)
        at = np.clip(columns, 0, cols - 1.001)
        left = at.astype(np.intp)
        values = bands[..., left] * (1 - at % 1) + bands[..., left + 1] * (at % 1)
        return cls(values, fan_deg(geometry, columns))

    def view_correlations(self) -> tuple[Floats, float]:
        """Return the correlation of what moves, `[view, view]`, and its share of all detail."""
        slopes = np.diff(self.values).reshape(len(self.values), -1)
        moving = slopes - slopes.mean(axis=0)
        share = float((moving**2).sum() / ((slopes**2).sum() + 1e-30))
        moving /= np.linalg.norm(moving, axis=1, keepdims=True) + 1e-30
        return np.asarray(moving @ moving.T - 2 * np.eye(len(moving))), share

    def agreement(self, angles_deg: Floats) -> float:
        """Return the correlation of opposite rays, in the better sense; NaN if there are few."""
        return float(np.fmax(self._agreement(angles_deg), self._agreement(-angles_deg)))

    def _agreement(self, angles_deg: Floats) -> float:
        order = np.argsort(angles_deg % 360)
        order, along = np.r_[order, order[0]], angles_deg[order] % 360
        along = np.r_[along, along[0] + 360]
        wanted = (opposite_deg(angles_deg[:, None], self.fans_deg) - along[0]) % 360 + along[0]
        before = np.minimum(np.searchsorted(along, wanted, "right") - 1, len(along) - 2)
        gaps = np.diff(along)[before]
        measured = gaps < 3 * (360 - np.diff(along).max()) / len(angles_deg)
        measured = (measured[:, 1:] & measured[:, :-1])[:, None]
        if not measured.size or measured.mean() < _LEAST_OPPOSED:
            return math.nan
        mirrored = np.arange(len(self.fans_deg))[::-1]
        early, late = (self.values[order[before + k], :, mirrored] for k in (0, 1))
        share = (wanted - along[before]) / np.maximum(gaps, 1e-9)
        opposite = (early + (late - early) * share[..., None]).swapaxes(1, 2)
        count = np.maximum(measured.sum(axis=0), 1)
        a, b = (np.diff(values) * measured for values in (self.values, opposite))
        a, b = ((slopes - slopes.sum(axis=0) / count) * measured for slopes in (a, b))
        return float(2 * (a * b).sum() / ((a * a).sum() + (b * b).sum() + 1e-30))


def find_inconsistency(
    backend: Backend, projections: Array, geometry: ConeBeam, has_axis: bool
) -> str | None:
    """Return why the views disagree with `geometry`, or `None` if they agree or cannot tell.

    Unless the geometry `has_axis`, a disagreement is told only if its cause is found.
    """
    orbit, (rows, cols) = orbit_of(geometry.angles_deg), geometry.detector_shape
    step_deg = max(orbit.step_deg, orbit.arc_deg / _MOST_VIEWS)
    # Between neighbouring views nothing may move much further than a thumbnail's pixel.
    wanted_cols = min(_MOST_COLS, 180 / step_deg)
    factor = math.ceil(cols / wanted_cols)
    if min(wanted_cols, cols) < _FEWEST_COLS or rows < factor:
        return None
    geometry = replace(geometry, angles_deg=np.unwrap(geometry.angles_deg, period=360))
    views, coarse = thumbnails(backend, projections, geometry, factor, _MOST_VIEWS)
    sinogram = _Sinogram.of(views, coarse)
    if len(views) < 16 or len(sinogram.fans_deg) < _FEWEST_COLS:
        return None
    alike, moving = sinogram.view_correlations()
    likeness = float(np.median(alike.max(axis=1)))
    if moving < 2 * _WOBBLE or likeness < _CLEAR_SIGNAL:
        return None
    agreement = sinogram.agreement(coarse.angles_deg)
    neighbours = float(np.median(np.diag(alike, 1)))
    if neighbours < likeness - 0.4 and not agreement > _AGREE:
        return (
            "views at neighbouring angles are not alike, so the views are not in the order of "
            "angles_deg. Files are taken in the order of the numbers in their names."
        )
    # Noise and coarse steps part opposite rays as they do neighbouring views.
    disagree = 1 - agreement > _MOST_MISMATCH + 2 * (1 - neighbours) + _WOBBLE / moving
    if disagree and _agrees_when_transposed(views, coarse):
        return (
            "the part turns about an axis that runs across the images. Set transpose = true, or "
            "take it out if it is set."
        )
    if (scale := _better_scale(views, coarse, agreement)) is not None:
        step = float(np.median(np.abs(np.diff(geometry.angles_deg))))
        return (
            f"the views fit a step of about {scale * step:.3g} degrees better than the {step:.3g} "
            "of angles_deg. Check the step, and that no views are missing."
        )
    if disagree and has_axis:
        return (
            "rays that were measured from both ends do not agree. Check the order of the views, "
            "the step in angles_deg, transpose and centre_px, and that the part did not move."
        )
    return None


def _agrees_when_transposed(views: Array, geometry: ConeBeam) -> bool:
    views = views.swapaxes(1, 2)
    rows, cols = views.shape[1:]
    if cols < _FEWEST_COLS:
        return False
    axis = locate(Pairs.of(views.mean(axis=0)[None, None]), (rows - 1) / 2, 0.0).axis
    turned = replace(geometry, detector_shape=(rows, cols), centre_px=(axis.row, axis.col))
    sinogram = _Sinogram.of(views, turned)
    return len(sinogram.fans_deg) > 2 and sinogram.agreement(geometry.angles_deg) > _AGREE


def _better_scale(views: Array, geometry: ConeBeam, agreement: float) -> float | None:
    """Return the factor on all steps with which opposite rays agree clearly better, if any.

    A wrong step misleads the search for the axis, so the axis is searched for again.
    """
    if not agreement < 0.98:
        return None
    row, col = centre_px(geometry)

    def best_of(scales: Floats, cols: Iterable[float]) -> tuple[float, float, float]:
        sinograms = {c: _Sinogram.of(views, replace(geometry, centre_px=(row, c))) for c in cols}
        scores = [
            (
                float(np.nan_to_num(sinogram.agreement(geometry.angles_deg * scale), nan=-1)),
                scale,
                c,
            )
            for c, sinogram in sinograms.items()
            for scale in scales.tolist()
        ]
        # A symmetric part agrees at several, of which the nearest is the likeliest.
        return max(scores, key=lambda found: found[0] - 0.02 * abs(math.log(found[1])))

    scale, steps = 1.0, np.linspace(-1, 1, 9, dtype=np.float64)
    if agreement < 0.96:
        middle = (views.shape[2] - 1) / 2
        mirror = locate(Pairs.of(views.mean(axis=0)[None, None]), row, 0.0).axis.col
        _, scale, col = best_of(np.geomspace(0.5, 2, 37, dtype=np.float64), {col, mirror, middle})
        _, scale, col = best_of(scale * (1 + 0.04 * steps[::4]), col + steps)
    score, scale, _ = best_of(scale * (1 + 0.02 * steps), [col])
    is_better = score > _AGREE and 1 - agreement > 3 * (1 - score) + 0.01
    return scale if is_better and abs(scale - 1) > 0.006 else None
