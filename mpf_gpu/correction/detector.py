"""Leave out the pixels that can't be used, and bring clear air to a line integral of 0."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mpf_gpu.backends import Backend
from mpf_gpu.backends.chunks import small_slices
from mpf_gpu.core import Array, Scan, note, warn
from mpf_gpu.core.readout import Readout
from mpf_gpu.correction.air_field import find_air_field, to_pixels
from mpf_gpu.correction.air_level import AirLevels, find_air_levels
from mpf_gpu.correction.cells import Cells, Mask, Values, cell_edges, cell_means, cell_noise
from mpf_gpu.correction.lit_field import find_lit_field

# A level under this changes no grey value that anyone could measure.
_NEGLIGIBLE = 5e-4
# Air is evened out if it varies by more than this. After a flat, scatter alone leaves a percent or
# two, which belongs to the part's model.
_UNEVEN_WITHOUT_FLAT, _UNEVEN_WITH_FLAT = 0.01, 0.04
# A tube does not drift this far, so the user should know why the air has.
_FAR_TOO_DIM = math.log(1 / 0.7)
_BRIGHTEST_OF_VIEWS = 16
# Where all air is saturated, the part's edge would pass for noise. A full detector has little.
_NOISE_AT_SATURATION = 0.003
# With no ray brighter than this, the part fills the view, and its walls may look like a surround.
_DARKEST_BEAM = 1.0
_LEAST_LIT = 0.02
# Without a flat, the beam falls off too steeply to follow in this share of the width at its rim.
_STEEP_RIM = 0.03
_FAINTEST_SHADOW, _DEEP_SHADOW = 0.05, 0.5


def correct_detector(
    backend: Backend, scan: Scan, name: str, dead: Mask | None = None, *, overwrite: bool = False
) -> Scan:
    """Return the scan with each view divided by its own air, and with no weight on unusable rays.

    Those are unlit, saturated or `dead`, and hold harmless values. Unless the scan has weights of
    its own, the new weights are a boolean mask, which is one broadcast image if it is the same in
    all views. The projections are copied only if they change; with `overwrite`, not even then.
    """
    projections, readout = scan.projections, scan.readout or Readout()
    shape = projections.shape
    lit = _lit_pixels(backend, projections, readout)
    saturated = _saturated_rays(backend, projections, readout, lit, name)
    cells = _cells(backend, scan, lit, saturated)
    air, field = _find_air(backend, cells, readout, shape[1:])
    drifts = math.sqrt(float(np.mean(air.levels**2))) > max(_NEGLIGIBLE, 2 * air.error)
    if field is not None:
        note(f"{name}: the air was uneven across the detector, and was evened out in each view.")
    elif drifts:
        _report_levels(air, readout, name)
    if lit is not None:
        if field is not None:
            lit = _without_rim(lit, backend.to_host(projections.mean(axis=0)) - field)
        _report_surround(lit, readout, name)
    masks = [lit, ~dead if dead is not None and dead.any() else None]
    if (usable := _usable_rays(backend, shape, masks, saturated)) is not None:
        scan = replace(scan, weights=usable if scan.weights is None else scan.weights * usable)
    if not drifts and field is None and lit is None and saturated is None:
        return scan
    projections = projections if overwrite else projections.copy()
    projections -= backend.asarray(air.levels)[:, None, None]
    if field is not None:
        projections -= backend.asarray(field)
        _clear(backend, projections, saturated)
        projections -= _pattern_in_air(backend, projections, cells)
    _clear(backend, projections, saturated)
    if lit is not None:
        _fill_surround(backend, projections, lit)
    return replace(scan, projections=projections, readout=replace(readout, lit=lit))


def _lit_pixels(backend: Backend, projections: Array, readout: Readout) -> Mask | None:
    if readout.has_flat and readout.gain is not None:
        lit = find_lit_field(readout.gain, is_flat=True)
    else:
        some = projections[:: max(len(projections) // _BRIGHTEST_OF_VIEWS, 1)]
        least = backend.to_host(some.min(axis=0))
        if np.quantile(least, 0.02) > _DARKEST_BEAM:
            return None
        lit = find_lit_field(np.exp(-np.clip(least, -50, 50)), is_flat=False)
    return lit if lit is not None and lit.mean() > _LEAST_LIT else None


def _without_rim(lit: Mask, mean_view: Values) -> Mask:
    """Return `lit` less its rim, but for where the part's shadow outweighs the rim's errors."""
    depth = ndimage.distance_transform_edt(np.pad(lit, 1))[1:-1, 1:-1]
    inner = depth > min(_STEEP_RIM * max(lit.shape), depth.max() / 2)
    nearest = ndimage.distance_transform_edt(~inner, return_distances=False, return_indices=True)
    return np.asarray(inner | (lit & (mean_view[nearest[0], nearest[1]] > _DEEP_SHADOW)))


def _report_surround(lit: Mask, readout: Readout, name: str) -> None:
    message = (
        f"{name}: {1 - lit.mean():.0%} of the detector lies in a collimator's shadow or outside a "
        "round field, and was left out."
    )
    if readout.has_flat or lit.mean() > 0.5:
        note(message)
    else:
        warn(
            f"{message} Check that the images are not negatives. If that shadow is the part's own, "
            "give a flat, and if it is not, set crop."
        )


def _saturated_rays(
    backend: Backend, projections: Array, readout: Readout, lit: Mask | None, name: str
) -> Array | None:
    """Return the saturated rays, if they are more than the peaks of the noise."""
    if readout.ceiling is None:
        return None
    ceiling = readout.ceiling if lit is None else np.where(lit, readout.ceiling, -np.inf)
    saturated = projections <= backend.asarray(ceiling)
    shares = cell_means(backend, saturated)
    if (shares > 0.6).mean() > 0.002:
        warn(
            f"{name}: {shares.mean():.0%} of the pixels are saturated, and were left out. They "
            "hide the true level of air, so grey values may be too low, and thin edges and walls "
            "may be missing. Scan again with less exposure before you measure either."
        )
        return saturated
    if shares.mean() > 1e-4:
        note(f"{name}: {shares.mean():.2%} of the pixels are saturated, too few to do harm.")
    return None


def _usable_rays(
    backend: Backend, shape: tuple[int, ...], masks: list[Mask | None], saturated: Array | None
) -> Array | None:
    """Return the rays that are in all the pixel `masks` and not saturated; `None` if all are."""
    given = [mask for mask in masks if mask is not None]
    pixels = backend.xp.asarray(np.all(given, axis=0)) if given else None
    if saturated is None:
        return None if pixels is None else backend.xp.broadcast_to(pixels, shape)
    return ~saturated if pixels is None else ~saturated & pixels


def _cells(backend: Backend, scan: Scan, lit: Mask | None, saturated: Array | None) -> Cells:
    values = cell_means(backend, scan.projections)
    dark = np.zeros(values.shape[1:], bool)
    source: Array = np.indices(dark.shape)
    if lit is not None:
        dark = cell_means(backend, backend.asarray(lit[None]))[0] < 1
        source = ndimage.distance_transform_edt(dark, return_distances=False, return_indices=True)
    values, usable = values[:, source[0], source[1]], np.tile(~dark, (len(values), 1, 1))
    if scan.weights is not None:
        # A caller's rays of no weight were filled in from their neighbours, so a few do no harm.
        usable &= cell_means(backend, scan.weights > 0) > 0.5
    most_noise = math.inf
    if saturated is not None:
        usable &= cell_means(backend, saturated) < 0.1
        most_noise = _NOISE_AT_SATURATION
    return Cells(
        values, usable, min(cell_noise(values, usable), most_noise), (source[0], source[1])
    )


def _find_air(
    backend: Backend, cells: Cells, readout: Readout, shape: tuple[int, int]
) -> tuple[AirLevels, Values | None]:
    """Return the level of air in each view, and on top of that its pattern, if it is uneven."""
    air = find_air_levels(cells)
    estimated = readout.gain is not None and not readout.has_flat
    log_gain = np.zeros(shape, np.float32)
    if readout.gain is not None and estimated:
        log_gain = np.log(np.maximum(readout.gain / np.median(readout.gain), 1e-3))
    gain_cells = cell_means(backend, backend.asarray(log_gain[None]))[0]
    least = _UNEVEN_WITHOUT_FLAT if estimated else _UNEVEN_WITH_FLAT
    found = find_air_field(cells, gain_cells, least) if air.measured.any() else None
    if found is None:
        return air, None
    field, clear = found
    even = cells.values - field[cells.source]
    # Beyond the clear cells the field is a guess, which must not set the level.
    even[:, ~clear] = np.maximum(even[:, ~clear], np.median(even[:, clear], axis=1)[:, None])
    air = find_air_levels(replace(cells, values=even, usable=cells.usable & clear))
    return air, to_pixels(field - gain_cells, shape) + log_gain


def _report_levels(air: AirLevels, readout: Readout, name: str) -> None:
    low, high = (f"{100 * math.exp(-level):.1f}%" for level in (air.levels.max(), air.levels.min()))
    span = low if low == high else f"{low} to {high}"
    message = (
        f"{name}: the air read {span} of {'the flat' if readout.has_flat else 'its stated level'}, "
        "so each view was divided by its own air."
    )
    if without := int((~air.measured).sum()):
        message += f" In {without} of {len(air.levels)} views it was inferred, as none is clear."
    if float(np.median(air.levels)) > _FAR_TOO_DIM:
        warn(
            f"{message} Check that the exposure did differ so much. If that is no air, but "
            "material that fills the view, grey values are too low."
        )
    else:
        note(message)


def _clear(backend: Backend, projections: Array, saturated: Array | None) -> None:
    """Make saturated rays read as air, in place: they tell only that they met very little."""
    if saturated is not None:
        for some in small_slices(backend, projections.shape):
            projections[some] = backend.xp.where(saturated[some], 0, projections[some])


def _pattern_in_air(backend: Backend, projections: Array, cells: Cells) -> Array:
    """Return the mean view where no shadow ever falls: the dust and scratches that a flat holds."""
    darkest = cell_means(backend, projections).max(axis=0)[cells.source]
    shaded = darkest > min(_FAINTEST_SHADOW, darkest.max() / 10) + 4 * cells.noise
    is_air = ~ndimage.binary_dilation(shaded, np.ones((3, 3), bool))
    for axis, pixels in enumerate(projections.shape[1:]):
        is_air = is_air.repeat(np.diff(cell_edges(pixels)), axis)
    return backend.asarray(is_air) * projections.mean(axis=0)


def _fill_surround(backend: Backend, projections: Array, lit: Mask) -> None:
    """Fill the pixels that are not `lit` with air, or with the shadow that runs into them."""
    rows, cols = ndimage.distance_transform_edt(~lit, return_distances=False, return_indices=True)
    row, col, from_row, from_col = (
        backend.xp.asarray(index) for index in (*np.nonzero(~lit), rows[~lit], cols[~lit])
    )
    shaded = projections.mean(axis=0)[from_row, from_col] > _FAINTEST_SHADOW
    for some in small_slices(backend, projections.shape):
        block = projections[some]
        block[:, row, col] = block[:, from_row, from_col] * shaded
