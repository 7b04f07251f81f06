import numpy as np
import pytest

import mpf_gpu as mpf
from benchmarks.peers import rtk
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
