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
from mpf_gpu.correction.cells import Cells, Mask, Values, cell_means
from mpf_gpu.correction.lit_field import find_lit_field

# A level under this changes no grey value that anyone could measure.
_NEGLIGIBLE = 5e-4
# Air is evened out if it varies by more than this. After a flat, scatter alone leaves a percent or
# two, which belongs to the part's model.
_UNEVEN_WITHOUT_FLAT, _UNEVEN_WITH_FLAT = 0.01, 0.04
# A tube does not drift this far, so the user should know why the air has.
_FAR_TOO_DIM = math.log(1 / 0.7)
_BRIGHTEST_OF_VIEWS = 16


def correct_detector(backend: Backend, scan: Scan, name: str, *, overwrite: bool = False) -> Scan:
    """Return the scan with each view divided by its own air, and with no weight on unusable rays.

    Unusable rays get harmless values. Unless the scan has weights of its own, the new weights are
    a boolean mask, which is one broadcast image if it is the same in all views. The projections
    are copied once, and only if they change; with `overwrite`, not even then.
    """
    xp, projections, readout = backend.xp, scan.projections, _readout_of(scan)
    lit = _lit_pixels(backend, projections, readout, name)
    saturated = _saturated_rays(backend, projections, readout, lit, name)
    usable = _usable_rays(backend, projections.shape, lit, saturated)
    cells = Cells(cell_means(backend, projections), _usable_cells(backend, scan, usable))
    air, field = _find_air(backend, cells, readout, projections.shape[1:])
    drifts = math.sqrt(float(np.mean(air.levels**2))) > max(_NEGLIGIBLE, 2 * air.error)
    if drifts:
        _report_levels(air, readout, name)
    if field is not None:
        note(f"{name}: the air was uneven across the detector, and was evened out.")
    if not drifts and field is None and usable is None:
        return scan
    projections = projections if overwrite else projections.copy()
    projections -= backend.asarray(air.levels)[:, None, None]
    if field is not None:
        projections -= backend.asarray(field)
    if saturated is not None:
        # All that such a ray tells is that it met next to nothing, so the support may exclude it.
        for some in small_slices(backend, projections.shape):
            projections[some] = xp.where(saturated[some], 0, projections[some])
    if lit is not None:
        _fill_from_nearest(backend, projections, lit)
    if usable is not None and scan.weights is not None:
        usable = scan.weights * usable
    return replace(
        scan, projections=projections, weights=scan.weights if usable is None else usable
    )


def _readout_of(scan: Scan) -> Readout:
    """Return the reader's account, unless the projections were since given another shape."""
    readout = scan.readout
    if readout is None or readout.gain is None:
        return Readout()
    return readout if readout.gain.shape == scan.geometry.detector_shape else Readout()


def _lit_pixels(backend: Backend, projections: Array, readout: Readout, name: str) -> Mask | None:
    if readout.has_flat and readout.gain is not None:
        lit = find_lit_field(readout.gain, is_flat=True)
    else:
        some = projections[:: max(len(projections) // _BRIGHTEST_OF_VIEWS, 1)]
        least = backend.to_host(some.min(axis=0))
        lit = find_lit_field(np.exp(np.clip(np.median(least) - least, -50, 50)), is_flat=False)
    if lit is None or not lit.any():
        return None
    message = (
        f"{name}: {1 - lit.mean():.0%} of the detector lies in a collimator's shadow or outside a "
        "round field, and was left out."
    )
    if readout.has_flat or lit.mean() > 0.5:
        note(message)
    else:
        warn(f"{message} If that shadow is the part's own, give a flat. If not, set crop.")
    return lit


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
    backend: Backend, shape: tuple[int, ...], lit: Mask | None, saturated: Array | None
) -> Array | None:
    xp = backend.xp
    if saturated is None:
        return None if lit is None else xp.broadcast_to(xp.asarray(lit), shape)
    return ~saturated if lit is None else ~saturated & xp.asarray(lit)


def _usable_cells(backend: Backend, scan: Scan, usable: Array | None) -> Mask:
    shares = cell_means(backend, backend.xp.ones((1, *scan.geometry.detector_shape), np.float32))
    if usable is not None:
        shares = cell_means(backend, usable if usable.strides[0] else usable[:1])
    cells = shares > 0.9
    if scan.weights is not None:
        # A caller's rays of no weight were filled in from their neighbours, so a few do no harm.
        cells = cells & (cell_means(backend, scan.weights > 0) > 0.5)
    return np.broadcast_to(cells, (len(scan.projections), *cells.shape[1:]))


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
    field = find_air_field(cells, gain_cells, least) if air.measured.any() else None
    if field is None:
        return air, None
    air = find_air_levels(replace(cells, values=cells.values - field))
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


def _fill_from_nearest(backend: Backend, projections: Array, lit: Mask) -> None:
    """Give each pixel that is not `lit` the value of the nearest that is, in place."""
    rows, cols = ndimage.distance_transform_edt(~lit, return_distances=False, return_indices=True)
    row, col, from_row, from_col = (
        backend.xp.asarray(index) for index in (*np.nonzero(~lit), rows[~lit], cols[~lit])
    )
    for some in small_slices(backend, projections.shape):
        block = projections[some]
        block[:, row, col] = block[:, from_row, from_col]
