"""Views that are resampled on upright detectors are what those detectors would have seen."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mpf_gpu import Grid, Scan, VectorBeam
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.operators.rectification import rectify_scan
from tests.orbits import orbit, pixels_mm

SHAPE = (31, 40)


def wobbling(geometry, degrees):
    turns = np.random.default_rng(0).uniform(-degrees, degrees, (len(geometry.vectors), 3))
    vectors = geometry.vectors.reshape(-1, 4, 3).copy()
    vectors[:, 2:] = vectors[:, 2:] @ Rotation.from_rotvec(turns, degrees=True).as_matrix()
    return VectorBeam(vectors.reshape(-1, 12), geometry.detector_shape)


def blob(geometry):
    """The line integrals of a Gaussian that is wider than the detector."""
    source, pixels = pixels_mm(geometry)
    ways = pixels - source
    miss = np.linalg.norm(np.cross(ways, (3, -2, 1) - source), axis=-1) / np.linalg.norm(
        ways, axis=-1
    )
    return np.exp(-(miss**2) / 200).astype(np.float32)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "geometry",
    [orbit(6, SHAPE, 2, lean=18), wobbling(orbit(6, SHAPE, 2, rise=8), 3)],
    ids=["leaning", "wobbling helix"],
)
def test_the_views_keep_their_rays_and_take_the_fast_kernel(geometry, weighted):
    views = blob(geometry)
    scan = rectify_scan(
        CpuBackend(), Scan(views, geometry, weights=2 * views if weighted else None)
    )
    assert CpuBackend().projector(scan.geometry, Grid((4, 4, 4), 1)).upright
    measured, wanted = scan.weights > 0, blob(scan.geometry)
    assert 0.9 < measured.mean() < 1
    assert np.abs(scan.projections - wanted)[:, 3:-3, 3:-3].max() < 2e-3
    # At the real detector's edge, its last pixel stands in for half a pixel more.
    assert np.abs(scan.projections - wanted)[measured].max() < 0.035
    if weighted:
        assert np.abs(scan.weights - 2 * wanted)[measured].max() < 0.07


@pytest.mark.parametrize("keys", [{"rise": 20}, {"lean": 45}])
def test_an_upright_or_a_steep_orbit_is_left_alone(keys):
    scan = Scan(blob(geometry := orbit(6, SHAPE, 2, **keys)), geometry)
    assert rectify_scan(CpuBackend(), scan) is scan
