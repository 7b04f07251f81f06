"""Fit the scanner to a sample of the rays, by one bounded Gauss-Newton step at a time.

The parameters trade against each other and against the volume. They explain the counts, but they
are no measurement of the tube or the detector.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from mpf_gpu.core import Floats
from mpf_gpu.physics.beam import COMPTON, ENERGIES_KEV, PHOTOELECTRIC, Materials
from mpf_gpu.physics.blur import blur_taps
from mpf_gpu.physics.noise import FLOOR
from mpf_gpu.physics.scanner import Acquisition, Scanner

# For each parameter: its least and greatest value, and the size of a usual step.
_SHARED = np.array([(0, 1, 0.03)] * 2 + [(0.02, 50, 0.03)] * 2)
_OWN = np.array(
    [(0, 2, 0.06)] * len(ENERGIES_KEV)
    + [(-0.3, 1.5, 0.06)]
    + [(0, 0.5, 0.015)] * 4
    + [(-0.001, 0.1, 0.006), (0, 0.2, 0.015)]
)
# The misses of neighbouring rays are alike, so a scan's sample counts as only this many.
_INDEPENDENT_RAYS = 3000
_OUTLIER = 2.0
_BLUR_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rays of one view, in NumPy.

    Attributes:
        low, high: The line integrals of the pixels around each, `[ray, tap, tap]`.
        shift: The view's, in rows and columns.
        bases: The images of the stray signal at each, `[ray, image]`.
    """

    low: Floats
    high: Floats
    shift: Floats
    target: Floats
    root_weights: Floats
    bases: Floats


def linearise(scanner: Scanner, scan: int, sample: Sample) -> Floats:
    """Return a row for each ray: its miss's derivative by each parameter, and last its miss."""
    materials, own = scanner.materials, scanner.acquisitions[scan]
    f, spectrum = materials.attenuation(), np.array(own.spectrum)
    a, b = (lines.reshape(len(lines), 1, -1) for lines in (sample.low, sample.high))
    kernel, wider = (
        np.outer(*blur_taps(own.blur + d, sample.shift)).ravel() for d in (0, _BLUR_STEP)
    )
    passed = np.exp(-a * f[0, :, None].astype(a.dtype) - b * f[1, :, None].astype(a.dtype))
    by_energy = passed @ kernel
    by_low, by_high = (-((passed * lines) @ kernel) * spectrum for lines in (a, b))
    model = np.maximum(by_energy @ spectrum, 0) + FLOOR
    shapes, slope = materials.shapes(), PHOTOELECTRIC - COMPTON
    of_model = np.column_stack(
        [
            by_low @ slope * materials.scale[0],
            by_high @ slope * materials.scale[1],
            by_low @ shapes[0],
            by_high @ shapes[1],
            by_energy,
            passed @ (wider - kernel) @ spectrum / _BLUR_STEP,
        ]
    )
    derivatives = np.column_stack([of_model, sample.bases]) / model[:, None]
    rows = np.column_stack([derivatives, np.log(model / sample.target)])
    return np.asarray(rows * sample.root_weights[:, None], np.float64)


def refit(scanner: Scanner, rows: Sequence[Sequence[Floats]]) -> Scanner:
    """Return the scanner after one step. `rows` has what `linearise` gave for each scan."""
    shared, own = len(_SHARED), len(_OWN)
    least, most, usual = np.vstack([_SHARED, *[_OWN] * len(rows)]).T
    # Damping keeps what the rays don't decide where it is: at nothing, for the faults.
    hessian, gradient = np.diag(usual**-2.0), np.zeros(len(usual))
    for k, blocks in enumerate(rows):
        block = np.vstack([np.empty((0, shared + own + 1)), *blocks])
        weights = _INDEPENDENT_RAYS / max(len(block), 1) / np.hypot(1, block[:, -1] / _OUTLIER)
        products = (block[:, :-1].T * weights) @ block
        at = np.r_[:shared, shared + k * own : shared + (k + 1) * own]
        hessian[np.ix_(at, at)] += products[:, :-1]
        gradient[at] += products[:, -1]
    now, root = _packed(scanner), linalg.cholesky(hessian)
    pull = linalg.solve_triangular(root, -gradient, trans="T")
    step = optimize.lsq_linear(root, pull, (least - now, most - now), method="bvls").x
    return _unpacked(np.clip(now + step, least, most).tolist())


def _packed(scanner: Scanner) -> Floats:
    own = [(*scan.spectrum, scan.blur, *scan.stray) for scan in scanner.acquisitions]
    return np.concatenate([scanner.materials.photoelectric, scanner.materials.scale, *own])


def _unpacked(values: list[float]) -> Scanner:
    energies, firsts = len(ENERGIES_KEV), range(len(_SHARED), len(values), len(_OWN))
    own = (values[first : first + len(_OWN)] for first in firsts)
    return Scanner(
        Materials((values[0], values[1]), (values[2], values[3])),
        tuple(Acquisition(tuple(v[:energies]), v[energies], tuple(v[energies + 1 :])) for v in own),
    )
