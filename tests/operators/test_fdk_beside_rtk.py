import numpy as np
import pytest

import mpf_gpu as mpf
from benchmarks.peers import rtk
from mpf_gpu.core.geometry import as_vectors
from mpf_gpu.core.grid import axes_mm
from tests.operators.test_fdk import GRID, points, scanned
from tests.parts import HOUSING


# ITK's bindings warn as they load, and crash if that is made an error.
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_it_agrees_with_rtk():
    pytest.importorskip("itk")
    scan = scanned(HOUSING.without_metal(), centre_px=(19.2, 32.3))
    ours, theirs = mpf.fdk(scan, GRID), rtk.fdk(scan.projections, scan.geometry, GRID)()
    x, y, z = points(GRID)
    seen = (np.hypot(x, y) < 25) & (abs(z) < 14)
    assert np.linalg.norm((ours - theirs)[seen]) < 0.02 * np.linalg.norm(theirs[seen])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_helix_projects_as_in_rtk():
    itk = pytest.importorskip("itk")
    angles, heights = np.arange(40) * 23.0, np.linspace(-14, 14, 40)
    circle = mpf.ConeBeam(150, 300, 2, (12, 44), angles)
    vectors = as_vectors(circle).vectors + np.outer(heights, np.isin(np.arange(12), (2, 5)))
    grid = mpf.Grid((44, 36, 36), 1)
    z, y, x = np.meshgrid(*axes_mm(grid), indexing="ij")
    volume = np.exp(-((x - 3) ** 2 / 30 + (y + 2) ** 2 / 50 + (z - x / 2) ** 2 / 70))
    ours = mpf.Projector(mpf.VectorBeam(vectors, (12, 44)), grid).forward(volume)

    # RTK is told of the helix in its own terms: a source and a detector that are offset alike.
    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle, height in zip(angles.tolist(), heights.tolist(), strict=True):
        orbit.AddProjection(150, 300, angle, 0, height, 0, 0, 0, height)
    image = itk.Image[itk.F, 3]
    joseph = itk.RTK.JosephForwardProjectionImageFilter[image, image].New()
    joseph.SetInput(0, rtk._projections(np.zeros_like(ours), circle))
    joseph.SetInput(1, rtk._volume(volume, grid))
    joseph.SetGeometry(orbit)
    joseph.Update()
    theirs = itk.array_from_image(joseph.GetOutput())
    assert np.abs(ours - theirs).max() < 0.01 * theirs.max()
