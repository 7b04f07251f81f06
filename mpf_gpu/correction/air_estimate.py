"""The count in air across the detector, for scans that come with no flat.

A beam is brightest near its middle and falls off smoothly, and a part only ever darkens it. So air
is the upper envelope of the views, as a concave quadratic in the logarithm of the counts.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats, InputError, warn

_COARSE_SIDE = 48
# The search starts from what is within this share of the brightest.
_START_SHARE = 0.15
# In Gaussian noise, the mean lies 1.04 deviations below this quantile, and the median of what is
# above it 0.40 deviations higher.
_ENVELOPE, _MEAN_BELOW, _MEDIAN_ABOVE = 0.85, 1.04, 0.40
_LEAST_SPREAD = 5e-4
# From one coarse sample to the next, towards the detector's sides.
_MOST_RISE = 0.01
_Mask = NDArray[np.bool_]


def coarse(view: NDArray[Any]) -> NDArray[np.float32]:
    """Return a small copy of a view, with less noise and no lone bad pixels."""
    rows, cols = (_picks(n) for n in view.shape)
    near = [
        np.clip(picks + np.array([[-1], [0], [1]]), 0, n - 1)
        for picks, n in zip((rows, cols), view.shape, strict=True)
    ]
    patches = view[near[0][:, None, :, None], near[1][None, :, None, :]].astype(np.float32)
    patches = np.nan_to_num(patches, nan=0, posinf=0, neginf=0).reshape(9, len(rows), len(cols))
    return np.asarray(np.median(patches, axis=0))


def air_field(views: NDArray[np.float32], shape: tuple[int, int], name: str) -> NDArray[np.float32]:
    """Estimate the flat, of `shape`, from `coarse` copies of views all round the part."""
    top = float(np.quantile(views, 0.998, method="lower"))
    if not top > 0:
        raise InputError("The views hold no counts above the dark. Check images and dark.")
    logs = np.log(np.clip(views.astype(np.float64) / top, 1e-6, 1e6))
    down, across = (np.linspace(-1, 1, n) for n in shape)
    terms = _terms(down[_picks(shape[0])], across[_picks(shape[1])])
    air = (logs > np.log(1 - _START_SHARE)) & (logs < _START_SHARE)
    for _ in range(3):
        weights, spread = _envelope(terms, logs, air)
        residual = logs - terms @ weights + _MEAN_BELOW * spread
        if (near := (residual > -2.5 * spread) & (residual < 4 * spread)).any():
            air = near
    weights[0] += np.median((logs - terms @ weights)[air])
    if not _is_clear(logs - terms @ weights, air):
        warn(
            f"{name} has no flat and shows little clear air, so its air level is a guess and its "
            "greys may be too low. Give flat, or the count in air as air, in a job."
        )
    one, y, x, yy, xx = weights.astype(np.float32)
    field = np.add.outer(
        one + y * down + yy * down**2, x * across + xx * across**2, dtype=np.float32
    )
    # Far from any air the fit is a guess, and is held near what was seen.
    seen = (terms @ weights)[air.any(axis=0)]
    return np.asarray(top * np.exp(field.clip(seen.min() - 0.02, seen.max() + 0.05)), np.float32)


def fit_beam(logs: NDArray[np.float32], air: _Mask) -> Floats:
    """Return the concave quadratic that fits an image of log counts where it shows `air`."""
    terms = _terms(*(np.linspace(-1, 1, n) for n in logs.shape))
    # Two wide strips of air show the bend between them by their slopes, and so does one wider.
    wide = []
    for seen in (air.any(axis=1), air.any(axis=0)):
        first, _, last = np.array_split(seen, 3)
        wide.append(bool(seen.mean() > (0.25 if first.any() and last.any() else 0.5)))
    return np.asarray(terms @ _envelope(terms, logs.astype(np.float64), air, wide)[0])


def _picks(length: int) -> NDArray[np.intp]:
    return np.linspace(0, length - 1, min(length, _COARSE_SIDE)).round().astype(np.intp)


def _terms(down: Floats, across: Floats) -> Floats:
    y, x = np.meshgrid(down, across, indexing="ij")
    return np.stack([np.ones_like(y), y, x, y**2, x**2], axis=-1)


def _envelope(
    terms: Floats, logs: Floats, air: _Mask, wide: Sequence[bool] = (False, False)
) -> tuple[Floats, float]:
    """Fit the terms to the upper envelope of the `air` samples; return weights and noise."""
    known, values = np.broadcast_to(terms, (*logs.shape, 5))[air], logs[air]
    # A slope needs air on both sides of the detector, and a bend needs it in the middle too.
    thirds = [np.histogram(known[:, k], 3, (-1, 1))[0] > 0.02 * len(known) for k in (1, 2)]
    used = np.array([True, *(t[0] and t[2] for t in thirds), *(t.all() for t in thirds)])
    used[1:] |= np.tile(wide, 2)
    while True:
        weights = np.zeros(5)
        weights[used] = _quantile_fit(known[:, used], values)
        if (weights[3:] <= 0).all():
            break
        used[3:] &= weights[3:] <= 0  # A dip in the middle is a faint part's shadow.
    above = values - known @ weights
    spread = np.median(above[above > 0]) / _MEDIAN_ABOVE if (above > 0).any() else 0
    return weights, max(float(spread), _LEAST_SPREAD)


def _quantile_fit(terms: Floats, values: Floats) -> Floats:
    """Fit a quantile regression, by reweighted least squares."""
    robust_weight = np.ones_like(values)
    for _ in range(25):
        weighted = terms.T * robust_weight
        weights = np.asarray(np.linalg.lstsq(weighted @ terms, weighted @ values)[0], np.float64)
        residual = values - terms @ weights
        robust_weight = np.where(residual > 0, _ENVELOPE, 1 - _ENVELOPE) / (np.abs(residual) + 1e-4)
    return weights


def _is_clear(residual: Floats, air: _Mask) -> bool:
    """Tell whether `air` is a plateau, and not where a part that fills the view is thinnest."""
    outward = np.sign(np.linspace(-1, 1, air.shape[2] + 1)[1:-1])
    rises = (np.diff(residual) * outward)[air[..., 1:] & air[..., :-1]]
    return bool(rises.size > 0.01 * air.size and np.median(rises) < _MOST_RISE)
