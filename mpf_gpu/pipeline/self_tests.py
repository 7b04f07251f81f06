"""Each operator, and a small fusion, on a problem whose answer is known without it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.special import softmax

from mpf_gpu import simulate
from mpf_gpu.backends import Backend
from mpf_gpu.core import Array, ConeBeam, Floats, Grid, Pose, Scan
from mpf_gpu.core.cone_beam import view_vectors
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.core.pose import index_map
from mpf_gpu.operators.fdk.back_projection import filtered_back_projection
from mpf_gpu.operators.resample import transform_volume
from mpf_gpu.pipeline.reconstruct import reconstruct

Answers = tuple[Array, Array]
"""What a device found, and the known answer."""

# Odd, off the axis, shifted and rolled, so that no mix-up of axes or signs goes unseen.
_GRID = Grid((21, 23, 25), 0.5, (0.7, -0.4, 0.3))
_BEAM = ConeBeam(60, 150, 1.25, (31, 41), 7 + 15 * np.arange(24), (14.2, 21.3), 2.0)
_TURN = Pose.from_euler_deg((80, 10, -25), (0.3, 0.2, -0.4))
_PART = simulate.Part(
    (
        simulate.box("pmma", (0, 0, 0), (16, 14, 12)),
        simulate.cylinder("fe", (-6, 3, 2), (3, 3, 4)),
        simulate.ball("air", (7, -4, -3), 4),
    )
)


@dataclass(frozen=True)
class SelfTest:
    """The tolerances are for the relative distance from the known answer, from the CPU's, and in
    the lower tiers, from that of the same GPU on whole arrays. A fusion chooses its own tier.
    """

    name: str
    run: Callable[[Backend], Answers]
    from_known: float
    from_cpu: float
    from_whole: float | None = 0.005


@dataclass(frozen=True)
class _Blob:
    """A Gaussian, whose line integrals have a formula."""

    centre_mm: tuple[float, float, float] = (1.5, -0.9, 0.0)
    width_mm: float = 1.5

    def at(self, points: Floats) -> Array:
        return np.exp(-np.square(points - self.centre_mm).sum(axis=-1) / (2 * self.width_mm**2))

    def along(self, source: Floats, ways: Floats) -> Array:
        reach = ((self.centre_mm - source) * ways).sum(axis=-1) / np.square(ways).sum(axis=-1)
        return np.sqrt(2 * np.pi) * self.width_mm * self.at(source + reach[..., None] * ways)

    def projections(self, beam: ConeBeam) -> Array:
        source, first, col_step, row_step = (v[:, None, None] for v in view_vectors(beam))
        row, col = np.indices(beam.detector_shape)[..., None]
        return self.along(source, first - source + row * row_step + col * col_step)

    def there_and_back(self) -> Array:
        """Return AᵀA of it, in the limit of small voxels."""
        source = view_vectors(_BEAM)[0][:, None, None, None]
        ways = _points() - source
        depth = -(ways * source).sum(axis=-1) / _BEAM.source_object_mm
        gain = _GRID.voxel_mm**3 * (_BEAM.source_detector_mm / _BEAM.pixel_mm) ** 2
        return gain * (self.along(source, ways) * np.linalg.norm(ways, axis=-1) / depth**3).sum(0)


def _points() -> Floats:
    return np.stack(np.meshgrid(*axes_mm(_GRID), indexing="ij")[::-1], axis=-1)


def _noise(count: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, *_GRID.shape))


def _forward(backend: Backend, binning: int = 1) -> Answers:
    beam = replace(_BEAM, pixel_mm=_BEAM.pixel_mm * binning)
    pair = backend.projector(beam, _GRID)
    rays = pair.forward(backend.asarray(_Blob().at(_points())))
    return pair.unpack(rays), _Blob().projections(beam)


def _back(backend: Backend) -> Answers:
    pair = backend.projector(_BEAM, _GRID)
    rays = pair.pack(backend.asarray(_Blob().projections(_BEAM)))
    return pair.back(rays), _Blob().there_and_back()


def _fdk(backend: Backend) -> Answers:
    projections = backend.asarray(_Blob().projections(_BEAM))
    return filtered_back_projection(backend, projections, _BEAM, _GRID), _Blob().at(_points())


def _filter_slices(backend: Backend) -> Answers:
    volume, plane = _noise(1)[0], (24, 27)
    response = 1 / (0.1 + np.hypot(np.fft.fftfreq(plane[0])[:, None], np.fft.rfftfreq(plane[1])))
    known = np.fft.irfft2(np.fft.rfft2(volume, plane) * response, plane)
    found = backend.filter_slices(backend.asarray(volume), backend.asarray(response), plane)
    return found, known[:, : volume.shape[1], : volume.shape[2]]


def _resample(backend: Backend, order: int) -> Answers:
    moved = transform_volume(
        backend, backend.asarray(_Blob().at(_points())), _TURN, _GRID, _GRID, order
    )
    return moved, _Blob().at(_TURN.inverse().apply(_points()))


def _distortion(backend: Backend) -> Answers:
    blobs = _Blob(), _Blob(_GRID.centre_mm, 2.0)
    metal, solid = (backend.asarray(blob.at(_points())) for blob in blobs)
    known = blobs[0].there_and_back() / (blobs[1].there_and_back() + 10)
    return backend.distortion(_BEAM, _GRID, metal, solid, 10.0), known


def _softmax(backend: Backend) -> Answers:
    poses = [Pose(), _TURN]
    images = [backend.asarray(1 - _Blob().at(_points()))] * len(poses)
    maps = [index_map(pose, _GRID, _GRID) for pose in poses]
    known = softmax([5 * _Blob().at(pose.inverse().apply(_points())) for pose in poses], axis=0)
    return backend.softmax_weights(images, maps, _GRID.shape, 5.0), known


def _mann(backend: Backend) -> Answers:
    w, x = _noise(6).reshape(2, 3, *_GRID.shape)
    weights = softmax(_noise(2), axis=0)
    shares = np.stack([*weights, np.ones(_GRID.shape)]) / 2
    inputs = backend.asarray(w)
    found = backend.mann_update(inputs, backend.asarray(x), backend.asarray(weights), 1.0, 0.5)
    gaps, estimate = (shares * (2 * x - w)).sum(axis=0) - x, (shares * x).sum(axis=0)
    known = estimate, (shares * gaps**2).sum(), (estimate**2).sum()
    return _joined(backend, inputs, *found), _joined(backend, w + gaps, *known)


def _joined(backend: Backend, inputs: Array, estimate: Array, *sums: Array) -> Array:
    roots = np.sqrt([float(total) for total in sums])
    return np.concatenate([*(backend.to_host(a).ravel() for a in (inputs, estimate)), roots])


def _conjugate_gradients(backend: Backend) -> Answers:
    """Solve with A = 1 and two distinct weights, for which two steps reach the answer."""
    y, v, coin = _noise(3)
    shares = np.where(coin > 0, 3.0, 0.5)
    residual, target, weights, x, direction = map(backend.asarray, (y, v, shares, 0 * y, 0 * y))
    previous = None
    for _ in range(2):
        gradient = weights * residual + 0.3 * (target - x)
        previous = backend.cg_direction(direction, gradient, gradient, previous)
        backend.cg_step(x, direction, target, 0.3, residual, direction.copy(), weights)
    return x, (shares * y + 0.3 * v) / (shares + 0.3)


def _rays(backend: Backend) -> Answers:
    """Compare the misses of a blurred beam of two energies, and their gradients, with SciPy's."""
    low, high, target, roots = np.abs(_noise(4)) / 2 + 0.1
    spectrum, kernel = np.array([[0.4, 0.6], [1.2, 0.8], [2.0, 0.5]]), np.arange(1, 8) / 28
    parts = [w * np.exp(-f * low - g * high) for w, f, g in spectrum.T]
    model = (
        ndimage.correlate(np.sum(parts, 0), np.outer(kernel, kernel[::-1])[None], mode="nearest")
        + 0.01
    )
    miss = roots * np.log(model / target)
    soft = (1 + (miss / 2) ** 2) ** -0.25
    pull = -miss * roots * soft**2 / model
    pull = ndimage.convolve(pull, np.outer(kernel, kernel[::-1])[None], mode="constant")
    known = [miss * soft, *(pull * np.tensordot(f, parts, 1) for f in spectrum[1:])]
    taps = backend.asarray(np.tile([kernel, kernel[::-1]], (len(low), 1, 1)))
    a, b, *data = map(backend.asarray, (low, high, target, roots, spectrum))
    residual, gain = backend.ray_residuals(a, b, data[0], data[1], data[2], taps, 0.01, 2.0)
    backend.ray_gradients(residual, gain, taps, a, b)
    is_open = np.arange(len(low) * low.shape[1]).reshape(len(low), -1, 1) % 3 > 0
    gains = (known[0] * roots).sum(-1, keepdims=True) / (roots**2).sum(-1, keepdims=True)
    known[0] -= is_open * gains * roots
    backend.remove_row_gains(residual, data[1], backend.asarray(is_open))
    return backend.xp.stack([residual, a, b]), np.stack(known)


def _variation(backend: Backend) -> Answers:
    """Shrink so weakly that the change is the prior's gradient at the input."""
    noisy, strength, knee = np.abs(_noise(1)[0]) + 1, 1e-3, 2.0
    rises = np.stack([np.diff(noisy, 1, k, append=noisy.take([-1], k)) for k in range(3)])
    slope = np.linalg.norm(rises, axis=0) + 1e-30
    flux = rises / (slope * (1 + slope / knee))
    known = np.sum([np.diff(flux[k], 1, k, prepend=0) for k in range(3)], 0)
    values, steps, dual = map(backend.asarray, (noisy, np.ones_like(noisy), 0 * flux))
    found = backend.shrink_variation(values, steps, dual, strength, knee, 3)
    return (found - values) / strength, known


def _bm4d(backend: Backend) -> Answers:
    """Denoise a volume whose noise is 19% of its clean values."""
    clean = _Blob(width_mm=3.0).at(_points())[4:17, 3:18, 5:22]
    noisy = clean + 0.1 * _noise(1)[0, :13, :15, :17]
    return backend.bm4d(backend.asarray(noisy), 0.1, 4)[0], clean


@functools.cache
def _scans() -> list[Scan]:
    beam = simulate.fitting_geometry(_PART, 32, 24)
    beam = replace(beam, centre_px=(15.5, 15.5), roll_deg=0.0)
    return [simulate.simulate_scan(_PART, beam, pose) for pose in (Pose(), _TURN)]


def fuse_small_part(device: str, method: str = "auto") -> Answers:
    """Fuse a part, and clip its metal at twice the plastic, or that alone would count."""
    grid = simulate.fitting_grid(_PART, 32)
    result = reconstruct(_scans(), grid, method=method, device=device, iterations=2)
    truth = simulate.truth(_PART, grid).attenuation
    top = 2 * np.median(truth[truth > 0])
    return np.minimum(result.volume, top), np.minimum(truth, top)


def _fusion(backend: Backend, method: str) -> Answers:
    return fuse_small_part(backend.name, method)


# The projectors of the CPU and of ASTRA model a voxel differently, which shows in some percent.
SELF_TESTS = (
    SelfTest("forward projection", _forward, 0.03, 0.025),
    SelfTest(
        "forward projection, wide pixels", functools.partial(_forward, binning=2), 0.06, 0.025
    ),
    SelfTest("back projection", _back, 0.04, 0.04),
    SelfTest("FDK", _fdk, 0.04, 0.025),
    SelfTest("Fourier filter", _filter_slices, 1e-5, 1e-5),
    SelfTest("linear resampling", functools.partial(_resample, order=1), 0.04, 1e-4),
    SelfTest("cubic resampling", functools.partial(_resample, order=3), 0.005, 1e-4),
    SelfTest("distortion image", _distortion, 0.04, 0.04, 0.04),
    SelfTest("pixel weights", _softmax, 0.01, 1e-4),
    SelfTest("Mann update", _mann, 1e-5, 1e-5),
    SelfTest("conjugate gradients", _conjugate_gradients, 1e-5, 1e-5),
    SelfTest("ray-wise model", _rays, 1e-4, 1e-4),
    SelfTest("total variation", _variation, 0.01, 1e-3),
    SelfTest("BM4D", _bm4d, 0.06, 0.005),
    SelfTest("fusion by pixel-mpf", functools.partial(_fusion, method="pixel-mpf"), 0.3, 0.1, None),
    SelfTest("fusion by default", functools.partial(_fusion, method="auto"), 0.3, 0.1, None),
)
