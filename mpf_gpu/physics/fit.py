"""Fit the scanner to a sample of the rays, by one bounded Gauss-Newton step at a time.

The parameters trade against each other and against the volume. They explain the counts, but they
are no measurement of the tube or the detector.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, ndimage, optimize

from mpf_gpu.core import Floats
from mpf_gpu.physics.beam import COMPTON, ENERGIES_KEV, PHOTOELECTRIC, Materials
from mpf_gpu.physics.blur import blur_taps
from mpf_gpu.physics.noise import FLOOR
from mpf_gpu.physics.scanner import OUTLIER, Acquisition, Scanner
from mpf_gpu.physics.stray import NAMES

# For each parameter: its least and greatest value, the size of a usual step, and how far from zero
# it may be expected. Without that, a part with no flat region lets the faults drift.
_SHARED = np.array([(0, 1, 0.03, np.inf)] * 2 + [(0.02, 50, 0.03, np.inf)] * 2)
_OWN = np.array(
    [(0, 2, 0.06, np.inf)] * len(ENERGIES_KEV)
    + [(-np.inf, 1.5, 0.06, np.inf)]
    + [(0, 0.15, 0.015, 0.025)] * 3
    + [(0, 0.3, 0.015, 0.03), (-0.001, 0.1, 0.006, 0.02), (0, 0.1, 0.015, 0.02)]
)
PARAMETERS = len(_SHARED) + len(_OWN)
"""How many bear on one scan."""
_FAULTS = np.r_[0, len(_SHARED) + len(ENERGIES_KEV) : PARAMETERS]
# The misses of neighbouring rays are alike, so a scan's sample counts as only this many.
INDEPENDENT_RAYS = 4000
# Every view was divided by its own air, to about this.
_AIR_ERROR = 0.001
# Of the darkest rays' signal. With more, they would be left with none, and could not object.
_MOST_STRAY = 0.7
# With no dark rays, the stray signal can hardly be told from hardening, which then stands for both.
_SPREAD_WITHOUT_METAL = 0.15
_BLUR_STEP = 0.01
_CABINET = NAMES.index("cabinet")


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of one view, in NumPy.

    Attributes:
        low, high: The line integrals of the rows around each, `[row, tap, col]`.
        shift: The view's, in rows and columns.
        target, root_weights: `[row, col]`.
        open_rows: As in `Views`, `[row, 1]`.
        bases: The images of the stray signal, `[image, row, col]`.
        darkest: The mean of each image over the view's darkest rays, and last that of t.
    """

    low: Floats
    high: Floats
    shift: Floats
    target: Floats
    root_weights: Floats
    open_rows: Floats
    bases: Floats
    darkest: Floats


@dataclass(frozen=True)
class Limits:
    """What bounds one scan's parameters: the least blur, and the sum of its samples' `darkest`."""

    least_blur: float
    darkest: Floats


def linearise(scanner: Scanner, scan: int, sample: Sample) -> Floats:
    """Return each ray's miss, after its derivative by each parameter: `[parameter, row, col]`."""
    materials, own = scanner.materials, scanner.acquisitions[scan]
    f, spectrum = materials.attenuation()[..., None, None, None], np.array(own.spectrum)
    passed = np.exp(-sample.low * f[0].astype(np.float32) - sample.high * f[1].astype(np.float32))

    wider = own.blur + _BLUR_STEP
    taps = {variance: blur_taps(variance, sample.shift) for variance in (own.blur, wider)}

    def down(strips: Floats, variance: float = own.blur) -> Floats:
        return np.einsum("t,...tc->...c", taps[variance][0].astype(np.float32), strips)

    def along(rows: Floats, variance: float = own.blur) -> Floats:
        return ndimage.correlate1d(rows, taps[variance][1], mode="nearest")

    def mixed(shares: Floats, images: Floats) -> Floats:
        return np.einsum("e,e...", shares.astype(np.float32), images)

    by_energy = along(down(passed))
    model = mixed(spectrum, by_energy)
    by_blur = (along(down(mixed(spectrum, passed), wider), wider) - model) / _BLUR_STEP
    by_p, by_scale = [], []
    channels = zip((sample.low, sample.high), materials.scale, materials.shapes(), strict=True)
    for lines, scale, shape in channels:
        by_f = -down(passed * lines)
        by_p.append(along(mixed(spectrum * scale * (PHOTOELECTRIC - COMPTON), by_f)))
        by_scale.append(along(mixed(spectrum * shape, by_f)))
    model = np.maximum(model, 0) + FLOOR
    derivatives = np.array([*by_p, *by_scale, *by_energy, by_blur, *sample.bases]) / model
    # Without air to compare with, a row can't tell the faults from what lies outside the field.
    derivatives[_FAULTS] *= sample.open_rows
    rows = np.concatenate([derivatives, [np.log(model / sample.target)]]) * sample.root_weights
    roots = sample.root_weights
    gains = (rows * roots).sum(-1, keepdims=True) / ((roots**2).sum(-1, keepdims=True) + 1e-20)
    return np.asarray(rows - gains * sample.open_rows * roots)


def normal_products(linearised: Floats, ramp: Floats) -> Floats:
    """Return the products of what `linearise` gave, under the misfit's softening and its filter.

    The volume and the scanner must lower the same misfit. If not, each undoes the other's step, and
    they can drift without end.
    """
    softened = linearised * (1 + (linearised[-1] / OUTLIER) ** 2) ** -0.25
    size, cols = 2 * (len(ramp) - 1), linearised.shape[-1]
    filtered = fft.irfft(fft.rfft(softened, size) * (ramp / ramp.mean()), size)[..., :cols]
    # Not by BLAS, whose threads would go on spinning, and take a core from the projectors.
    flat = (len(softened), -1)
    return np.einsum("in,jn->ij", softened.reshape(flat).astype(float), filtered.reshape(flat))


def refit(
    scanner: Scanner, products: Sequence[Floats], limits: Sequence[Limits], metal: bool
) -> Scanner:
    """Return the scanner after one step. `products` has each scan's, as a mean over its rays."""
    shared, own = len(_SHARED), len(_OWN)
    least, most, usual, spread = np.vstack([_SHARED, *[_OWN] * len(products)]).T
    spread *= 1.0 if metal else _SPREAD_WITHOUT_METAL
    blur = shared + len(ENERGIES_KEV)
    least[blur::own] = [scan.least_blur for scan in limits]
    now = _packed(scanner)
    hessian, gradient = np.diag(usual**-2.0 + spread**-2.0), now / spread**2
    air = np.zeros(shared + own)
    air[shared : shared + len(ENERGIES_KEV)] = air[shared + len(ENERGIES_KEV) + 1 + _CABINET] = 1
    for k, mean in enumerate(products):
        at = np.r_[:shared, shared + k * own : shared + (k + 1) * own]
        # The worse a scan is explained, the less its misses say about these few parameters.
        total = mean * INDEPENDENT_RAYS / max(mean[-1, -1], 1)
        hessian[np.ix_(at, at)] += total[:-1, :-1]
        gradient[at] += total[:-1, -1]
        hessian[np.ix_(at, at)] += np.outer(air, air) / _AIR_ERROR**2
        gradient[at] += air * (air @ now[at] - 1) / _AIR_ERROR**2
    root = linalg.cholesky(hessian)
    pull = linalg.solve_triangular(root, -gradient, trans="T")
    step = optimize.lsq_linear(root, pull, (least - now, most - now), method="bvls").x
    values = np.clip(now + step, least, most)
    for k, scan in enumerate(limits):
        strengths = values[blur + 1 + k * own :][: len(NAMES)]
        if (found := strengths @ scan.darkest[:-1]) > (allowed := _MOST_STRAY * scan.darkest[-1]):
            strengths *= allowed / found
    return _unpacked(values.tolist())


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
