import configparser
import re

import numpy as np
import pytest
import SimpleITK
import tifffile
import yaozarrs
import zarr

from mpf_gpu import Grid, InputError
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.io.writers import volumes
from mpf_gpu.io.writers.ome_zarr import write_zarr
from mpf_gpu.io.writers.volumes import write_nrrd, write_tiff, write_vgi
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


def read_vgi(path):
    """The header's sections, and the volume as they describe it."""
    header = configparser.ConfigParser()
    header.read_string(re.sub(r"{.*}", "", path.read_text()))
    file = header["file1"]
    assert (file["Datatype"], file["BitsPerElement"]) == ("float", "32")
    shape = [int(n) for n in file["Size"].split()][::-1]
    return header, np.fromfile(path.with_name(file["Name"]), "<f4").reshape(shape)


def read(path):
    if path.suffix == ".vgi":
        return read_vgi(path)[1]
    if path.suffix == ".zarr":
        return zarr.open_group(path)["0"][:]
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))


def test_a_vgi_gives_the_voxel_and_a_range_that_clips_nothing(tmp_path):
    write_vgi(tmp_path / "v.vgi", VOLUME - 0.5, GRID)
    header, volume = read_vgi(tmp_path / "v.vgi")
    assert np.array_equal(volume, VOLUME - 0.5)
    assert header["file1"]["RegionOfInterestEnd"] == "6 5 4"
    assert header["geometry"]["resolution"] == "0.0131 0.0131 0.0131"
    assert [*map(float, header["file1"]["datarange"].split())] == [volume.min(), volume.max()]


def test_a_zarr_is_valid_and_each_scale_lies_in_its_place(tmp_path):
    grid = Grid((133, 70, 9), 0.25, (1.5, -2.25, 30))
    z, y, x = np.meshgrid(*axes_mm(grid), indexing="ij")
    write_zarr(tmp_path / "v.ome.zarr", z + 2 * y - 3 * x, grid)
    group = yaozarrs.validate_zarr_store(str(tmp_path / "v.ome.zarr"))
    (scales,) = group.ome_metadata().multiscales
    assert [axis.unit for axis in scales.axes] == ["millimeter"] * 3
    shapes = []
    for dataset in scales.datasets:
        found = zarr.open_array(tmp_path / "v.ome.zarr" / dataset.path)[:]
        scale, shift = dataset.coordinateTransformations
        at = np.moveaxis(np.indices(found.shape), 0, -1) * scale.scale + shift.translation
        # The mean of a ramp is its value in the middle, but where an odd side ends.
        np.testing.assert_allclose(found[:-1, :-1, :-1], at[:-1, :-1, :-1] @ (1, 2, -3), atol=1e-4)
        shapes.append(found.shape)
    assert shapes == [(133, 70, 9), (67, 35, 5), (34, 18, 3)]


@pytest.mark.parametrize(
    ("write", "name"),
    [(write_tiff, "v.tif"), (write_nrrd, "v.nrrd"), (write_vgi, "v.vgi"), (write_zarr, "v.zarr")],
)
class TestEachFormat:
    @pytest.mark.parametrize("shape", [(1, 6, 7), (3, 4, 3), (4, 5, 1), (1, 1, 1)])
    def test_any_shape_order_and_type(self, tmp_path, write, name, shape):
        volume = np.asfortranarray(np.arange(np.prod(shape), dtype=">f8").reshape(shape))[::-1]
        write(tmp_path / name, volume, Grid(shape, 0.5))
        found = read(tmp_path / name)
        assert found.dtype == np.float32
        assert np.array_equal(found.reshape(shape), volume)

    def test_no_whole_copy_is_made(self, tmp_path, write, name):
        volume = np.broadcast_to(
            np.float64(1), (256, 256, 256) if write is write_zarr else (128, 256, 256)
        )
        _, peak = with_peak_bytes(lambda: write(tmp_path / name, volume, Grid(volume.shape, 1)))
        assert peak < 4 * volume.size / (2.5 if write is write_zarr else 4)

    def test_a_volume_must_fit_its_grid(self, tmp_path, write, name):
        with pytest.raises(InputError, match="shape"):
            write(tmp_path / name, VOLUME.T, GRID)
