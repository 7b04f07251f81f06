"""A detector of one or two rows gives slices."""

import numpy as np
import pytest

import mpf_gpu as mpf
from tests.io.scans import MU, counts, integrals, no_warnings, write_scan

BALL, PORE = ((3, -2, 0), 12), ((6, 1, 0), 3)


def scan_of(folder, rows, **keys):
    true = mpf.ConeBeam(150, 450, 1.5, (rows, 96), np.arange(90) * 4, ((rows - 1) / 2, 49.3))
    np.save(folder / "views.npy", counts(integrals(true, [BALL]) - integrals(true, [PORE])))
    return mpf.load_scan(write_scan(folder, true, [], images="views.npy", **keys))


@pytest.mark.parametrize(("rows", "method"), [(1, "auto"), (2, "auto"), (1, "fdk"), (3, "mpf")])
def test_a_few_rows_give_as_many_slices(tmp_path, rows, method):
    with no_warnings():
        result = mpf.reconstruct(scan_of(tmp_path, rows), method=method)
    grid = result.grid
    assert (grid.shape[0], grid.voxel_mm) == (rows, 0.5)
    assert result.geometries[0].centre_px == pytest.approx(((rows - 1) / 2, 49.3), abs=0.1)
    points = (np.indices(grid.shape)[::-1].T * grid.voxel_mm + grid.origin_mm).transpose(2, 1, 0, 3)
    depth, in_pore = (radius - np.linalg.norm(points - at, axis=-1) for at, radius in (BALL, PORE))
    assert (depth > 0).sum() == pytest.approx(rows * np.pi * 24**2, rel=0.02)
    assert np.abs(result.volume[(depth > 1.5) & (in_pore < -1.5)] / MU - 1).max() < 0.1
    assert np.abs(result.volume[(depth < -1.5) | (in_pore > 1.5)]).mean() < 0.03 * MU


def test_one_row_needs_no_flat_but_gives_no_volume(tmp_path):
    scan = scan_of(tmp_path, 1, flat=None)
    assert mpf.reconstruct(scan, mpf.Grid((1, 40, 40), 1), method="fdk").volume.shape == (1, 40, 40)
    with pytest.raises(mpf.InputError, match="one row gives one slice"):
        mpf.reconstruct(scan, mpf.Grid((40, 40, 40), 1))


def test_the_real_tooth_gets_a_grid_of_its_own_size(shared, tmp_path):
    (tmp_path / "job.toml").write_text(
        f'[[scan]]\nimages = "{shared}/data/other-formats/tooth.h5"\npixel_mm = 0.01\n'
        "source_object_mm = 64000\nsource_detector_mm = 64000\n"
    )
    scan = mpf.load_scan(tmp_path)
    result = mpf.reconstruct(scan, method="fdk")
    slices, side, _ = result.grid.shape
    assert slices == 2
    assert 260 < side < 450
    # In a parallel beam, each view adds up to what the slice does.
    assert result.volume[0].sum() * 0.01 == pytest.approx(scan.projections.sum(2).mean(), rel=0.03)
