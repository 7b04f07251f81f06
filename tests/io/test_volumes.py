import numpy as np
import pytest
import SimpleITK
import tifffile

from mpf_gpu import Grid, InputError
from mpf_gpu.io.writers import volumes
from mpf_gpu.io.writers.volumes import write_nrrd, write_tiff
from tests.io.scans import with_peak_bytes

GRID = Grid((5, 6, 7), 0.0131, (1.5, -2.25, 30))
VOLUME = np.random.default_rng(0).random(GRID.shape, np.float32)


def test_a_tiff_holds_what_fiji_calibrates_by(tmp_path):
    write_tiff(tmp_path / "v.tif", VOLUME, GRID)
    with tifffile.TiffFile(tmp_path / "v.tif") as tiff:
        told, page = tiff.imagej_metadata, tiff.pages.first
        assert np.array_equal(tiff.asarray(), VOLUME)
        assert (len(tiff.pages), told["slices"], told["unit"]) == (5, 5, "mm")
        assert [told["spacing"], *(1 / np.array(page.resolution))] == pytest.approx([0.0131] * 3)
    corner = [-told[f"{axis}origin"] * 0.0131 for axis in "xyz"]
    assert corner == pytest.approx(GRID.origin_mm)


def test_itk_finds_each_voxel_of_an_nrrd_in_its_place(tmp_path):
    write_nrrd(tmp_path / "v.nrrd", VOLUME, GRID)
    image = SimpleITK.ReadImage(tmp_path / "v.nrrd")
    assert np.array_equal(SimpleITK.GetArrayFromImage(image), VOLUME)
    assert image.GetSpacing() == pytest.approx([0.0131] * 3)
    assert image.GetDirection() == pytest.approx(np.eye(3).ravel())
    assert image.TransformContinuousIndexToPhysicalPoint((3, 2.5, 2)) == pytest.approx(
        GRID.centre_mm
    )


def test_past_the_size_of_a_tiff_the_stack_is_laid_out_as_imagej_does(tmp_path, monkeypatch):
    monkeypatch.setattr(volumes, "_TIFF_BYTES", 100)
    write_tiff(tmp_path / "v.tif", VOLUME, GRID)
    with tifffile.TiffFile(tmp_path / "v.tif") as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages), tiff.imagej_metadata["images"]) == (False, 1, 5)
        start = tiff.pages.first.dataoffsets[0]
    assert np.array_equal(np.fromfile(tmp_path / "v.tif", "<f4", offset=start), VOLUME.ravel())


@pytest.mark.parametrize(("write", "name"), [(write_tiff, "v.tif"), (write_nrrd, "v.nrrd")])
class TestEitherFormat:
    @pytest.mark.parametrize("shape", [(1, 6, 7), (3, 4, 3), (4, 5, 1), (1, 1, 1)])
    def test_any_shape_order_and_type(self, tmp_path, write, name, shape):
        volume = np.asfortranarray(np.arange(np.prod(shape), dtype=">f8").reshape(shape))[::-1]
        write(tmp_path / name, volume, Grid(shape, 0.5))
        found = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / name))
        assert found.dtype == np.float32
        assert np.array_equal(found.reshape(shape), volume)

    def test_no_whole_copy_is_made(self, tmp_path, write, name):
        volume = np.broadcast_to(np.float64(1), (128, 256, 256))
        _, peak = with_peak_bytes(lambda: write(tmp_path / name, volume, Grid(volume.shape, 1)))
        assert peak < 4 * volume.size / 4

    def test_a_volume_must_fit_its_grid(self, tmp_path, write, name):
        with pytest.raises(InputError, match="shape"):
            write(tmp_path / name, VOLUME.T, GRID)
