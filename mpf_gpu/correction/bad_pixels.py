"""Fill in the pixels that hold no number, or one that no part could have cast."""

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array, InputError, note

# Scatter and the focal spot keep even tungsten, if it is a few pixels wide, well short of this.
_DEAD = 8.0
# Beside a pixel that is dead, not starved of photons, the line integrals are below this.
_LIT = 4.0
# A fifth more than air gives, before noise is allowed for.
_HOT = -0.2
_WIDEST_CLUSTER_PX = 3


def correct_bad_pixels(backend: Backend, projections: Array, name: str) -> Array:
    """A copy with NaN, infinite, dead and hot pixels filled in, or the array itself if clean."""
    xp = backend.xp
    lowest = backend.to_host(projections.min(axis=0))
    highest = backend.to_host(projections.max(axis=0))
    finite = np.isfinite(lowest) & np.isfinite(highest)
    if not finite.all():
        _refuse_lost_views(backend, projections, name)
    hot = _hot_level(backend, projections, highest)
    suspect = ~(finite & (lowest >= hot) & (highest <= _DEAD))
    if not suspect.any():
        return projections
    stuck = _islands(lowest > _DEAD, lowest < _LIT) | _islands(highest < hot, highest > hot / 2)
    stuck, suspect = xp.asarray(stuck), xp.asarray(np.flatnonzero(suspect))
    corrected, pixels, views = projections, 0, 0
    for some in small_slices(backend, projections.shape):
        bad = _bad(backend, projections[some], suspect, stuck, hot)
        if bad[0].size:
            corrected = projections.copy() if corrected is projections else corrected
            _fill(backend, corrected[some], *bad)
            pixels, views = pixels + bad[0].size, views + np.unique(backend.to_host(bad[0])).size
    if pixels:
        note(
            f"{name}: {pixels} of {projections.size} pixels were NaN, infinite, dead or hot, in "
            f"{views} of {len(projections)} views. They were filled in from their neighbours."
        )
    return corrected


def _refuse_lost_views(backend: Backend, projections: Array, name: str) -> None:
    xp = backend.xp
    sound = [
        backend.to_host(xp.isfinite(projections[some]).sum(axis=(1, 2)))
        for some in small_slices(backend, projections.shape)
    ]
    lost = np.flatnonzero(np.concatenate(sound) < projections[0].size / 2)
    if lost.size:
        others = f", as are {lost.size - 1} more" if lost.size > 1 else ""
        raise InputError(
            f"{name}: view {lost[0]} (counted from 0) is mostly NaN or infinite{others}. Leave "
            "such views out, with their angles, or check the flat and the dark that made them."
        )


def _hot_level(backend: Backend, projections: Array, highest: Array) -> float:
    """A line integral so far below that of air that noise does not reach it."""
    steps = tuple(slice(None, None, max(n // 20, 1) | 1) for n in projections.shape)
    sample = backend.to_host(projections[steps])
    sound = sample[np.isfinite(sample) & (highest[steps[1:]] > _HOT)]
    return _HOT + 3 * min(float(np.quantile(np.append(sound, 0), 0.02)), 0)


def _islands(extreme: Array, sane: Array) -> Array:
    """The small clusters and whole lines of `extreme` pixels that lie among `sane` ones."""
    found = np.zeros_like(extreme)
    labels, _ = ndimage.label(extreme, np.ones((3, 3)))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if max(side.stop - side.start for side in box) <= _WIDEST_CLUSTER_PX:
            around = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
            island = labels[around] == label
            if (sane[around] | island).all() and not island.all():
                found[around] |= island
    for lines, lit, result in ((extreme, sane, found), (extreme.T, sane.T, found.T)):
        beside = np.pad(lit.mean(axis=1) > 0.5, 1, mode="reflect")
        result[lines.all(axis=1) & beside[:-2] & beside[2:]] = True
    return found


def _bad(
    backend: Backend, block: Array, suspect: Array, stuck: Array, hot: float
) -> tuple[Array, Array, Array]:
    """The (view, row, col) of the bad pixels, all of which are among the `suspect` of a view."""
    xp = backend.xp
    values = block.reshape(len(block), -1)[:, suspect]
    view, which = xp.nonzero(~((values >= hot) & (values <= _DEAD)))
    values, (row, col) = values[view, which], xp.divmod(suspect[which], block.shape[2])
    certain = ~xp.isfinite(values) | stuck[row, col]
    # A lone pixel differs from all eight neighbours, and the first two rule out most of a shadow.
    for steps in ([(0, -1), (0, 1)], [(r, c) for r in (-1, 1) for c in (-1, 0, 1)]):
        around = _neighbours(backend, block, view, row, col, steps)
        alike = xp.where(values > _DEAD, around > _LIT, around < hot / 2) & xp.isfinite(around)
        kept = certain | ~alike.any(axis=0)
        view, row, col, values, certain = (x[kept] for x in (view, row, col, values, certain))
    return view, row, col


def _neighbours(
    backend: Backend,
    block: Array,
    view: Array,
    row: Array,
    col: Array,
    steps: list[tuple[int, int]],
) -> Array:
    """`[step, pixel]`: the values one step from each pixel, mirrored at the panel's edge."""
    xp = backend.xp
    down, right = xp.asarray(np.array(steps).T[..., None])
    row, col = (
        xp.minimum(xp.abs(last - xp.abs(last - index)), last)
        for index, last in ((row + down, block.shape[1] - 1), (col + right, block.shape[2] - 1))
    )
    return block[view, row, col]


def _fill(backend: Backend, block: Array, view: Array, row: Array, col: Array) -> None:
    """Give each bad pixel the mean of its good neighbours, from the rim of a cluster inwards."""
    xp = backend.xp
    block[view, row, col] = np.nan
    for _ in range(sum(block.shape[1:])):
        around = _neighbours(backend, block, view, row, col, [(-1, 0), (1, 0), (0, -1), (0, 1)])
        good = xp.isfinite(around)
        count = good.sum(axis=0)
        mean = xp.where(good, around / xp.maximum(count, 1), 0).sum(axis=0)
        block[view, row, col] = xp.where(count > 0, mean, np.nan)
        view, row, col = (index[count == 0] for index in (view, row, col))
        if not view.size:
            break
