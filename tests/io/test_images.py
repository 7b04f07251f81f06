import struct
from functools import partial

import numpy as np
import pytest
import tifffile
from PIL import Image

import mpf_gpu as mpf
from mpf_gpu import io
from mpf_gpu.io import reading
from tests.io.scans import (
    SMALL,
    close,
    counts,
    integrals,
    no_warnings,
    refusal,
    with_peak_bytes,
    write_job,
    write_scan,
    write_views,
)

TRUE = integrals(SMALL)
VIEWS = counts(TRUE, air=200, dark=0)
EXPECTED = -np.log(VIEWS / 200)


def job_for(folder, images, **keys):
    return write_job(folder, images=images, **{"flat": None, "dark": None, "air": 200} | keys)


def save_png(path, view):
    Image.fromarray(view).save(path)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "i4", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"compression": "lzw"}, {"compression": "zlib", "tile": (16, 16)}],
    ids=str,
)
def test_tiffs_of_every_kind(tmp_path, dtype, options):
    write_views(tmp_path, VIEWS.astype(dtype), write=partial(tifffile.imwrite, **options))
    with no_warnings():
        close(mpf.load_scan(job_for(tmp_path, "*.tif")).projections, EXPECTED)


@pytest.mark.parametrize(
    "views", [VIEWS, VIEWS.astype("u1"), VIEWS.astype("u1")[..., None].repeat(3, -1)]
)
def test_pngs(tmp_path, views):
    write_views(tmp_path, views, "{}.png", write=save_png)
    close(mpf.load_scan(job_for(tmp_path, "*.png")).projections, EXPECTED)


def append_pages(path, views):
    for view in views:
        tifffile.imwrite(path, view, append=True, metadata=None)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("s.tif", tifffile.imwrite),
        ("s.tif", append_pages),
        ("s.tif", partial(tifffile.imwrite, compression="packbits", bigtiff=True)),
        ("s.tif", partial(tifffile.imwrite, imagej=True, truncate=True, byteorder=">")),
        ("s.npy", np.save),
        ("s.npy", lambda path, views: np.save(path, np.asfortranarray(views.astype(">f4")))),
    ],
)
def test_stacks(tmp_path, name, write):
    write(tmp_path / name, VIEWS)
    close(mpf.load_scan(job_for(tmp_path, name)).projections, EXPECTED)


def test_line_integrals_pass_through(tmp_path):
    np.save(tmp_path / "s.npy", TRUE - 0.01)
    scan = mpf.load_scan(job_for(tmp_path, "s.npy", air=None, line_integrals=True))
    assert np.array_equal(scan.projections, TRUE - 0.01)


@pytest.mark.parametrize(
    "names",
    [
        [f"{k}.tif" for k in range(12)],
        [f"scan 2024-3_{k * 30}deg.TIFF" for k in range(12)],
        [f"a{k * 2.5:g}.tif" for k in range(12)],
        [f"v{k}_{k * 30.25:.2f}.tif" for k in range(12)],
        [f"a-{k}.tif" for k in range(12)],
        [f"a_{k * 30 - 180}.tif" for k in range(12)],
    ],
    ids=lambda names: names[1],
)
def test_views_come_in_the_order_of_their_numbers(tmp_path, names):
    for name, view in zip(names, VIEWS, strict=True):
        tifffile.imwrite(tmp_path / name, view)
    (tmp_path / f"._{names[0]}").write_bytes(b"\0\5\x16\7")
    (tmp_path / "Thumbs.db").touch()
    with no_warnings():
        close(mpf.load_scan(job_for(tmp_path, "*")).projections, EXPECTED)


def test_two_series_are_not_mixed(tmp_path):
    write_views(tmp_path, VIEWS, "top_{}.tif")
    write_views(tmp_path, VIEWS, "side_{}.tif")
    refusal(job_for(tmp_path, "*.tif"), "more than one series")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: tifffile.imwrite(path, VIEWS[0, 1:]), "15 x 24"),
        (lambda path: tifffile.imwrite(path, VIEWS[0].T.copy()), "24 x 16"),
        (lambda path: tifffile.imwrite(path, VIEWS[0] * 0), "blank"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "promises more"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_text("<html>"), "not a TIFF"),
    ],
)
def test_a_spoilt_view_is_named(tmp_path, spoil, words):
    job = write_scan(tmp_path)
    spoil(tmp_path / "p_0005.tif")
    refusal(job, "p_0005.tif", words)


def test_a_view_of_air_is_doubted(tmp_path):
    views = counts(TRUE * (np.arange(12) != 3)[:, None, None])
    with pytest.warns(mpf.DataWarning, match="p_0004.tif shows nothing but air"):
        assert not mpf.load_scan(write_scan(tmp_path, views=views)).projections[3].any()


def test_a_view_of_nan_is_named(tmp_path):
    views = counts(TRUE).astype(np.float32)
    views[3] = np.nan
    refusal(write_scan(tmp_path, views=views), "p_0004.tif", "NaN")


def test_a_flat_of_another_size_is_refused(tmp_path):
    job = write_scan(tmp_path)
    tifffile.imwrite(tmp_path / "flat.tif", VIEWS[0, ::2, ::2])
    refusal(job, "flat.tif", "8 x 12", "16 x 24")


def test_a_colour_picture_is_refused(tmp_path):
    write_views(tmp_path, np.stack([VIEWS, VIEWS, VIEWS // 2], -1).astype("u1"), write=save_png)
    refusal(job_for(tmp_path, "*.tif"), "colour")


def boastful_tiff(path, side, **options):
    tifffile.imwrite(path, VIEWS[0], metadata=None, **options)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages.first.tags[tag].overwrite(side)


def boastful_png(path, side):
    Image.fromarray(VIEWS[0]).save(path, "png")
    data = path.read_bytes()
    path.write_bytes(data[:16] + struct.pack(">II", side, side) + data[24:])


def boastful_npy(path, side):
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (1000, side, side)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    "write", [boastful_tiff, partial(boastful_tiff, compression="zlib"), boastful_png, boastful_npy]
)
@pytest.mark.parametrize(("side", "words"), [(30_000, "promises more"), (10**9, "1 to 32768")])
def test_a_boastful_header_is_refused_from_the_header(tmp_path, write, side, words):
    write(tmp_path / "s.tif", side)
    refusal(job_for(tmp_path, "s.tif"), "s.tif", words, load=io.describe)


def test_a_scan_too_large_for_the_memory_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_free_bytes", lambda: 10_000)
    job = write_scan(tmp_path)
    refusal(job, "--bin 2")
    assert io.read_job(io.describe(job), planned=True).scans[0].projections.nbytes > 10_000
    assert mpf.load_scan(job, binning=2).projections.nbytes < 10_000


def test_memory_follows_the_binned_size_and_threads_keep_the_order(tmp_path, monkeypatch):
    monkeypatch.setattr(reading.CpuBackend, "threads", 3)
    views = np.full((200, 256, 256), 200, np.uint8)
    views[:, 64:192, 64:192] = 190 - np.arange(200)[:, None, None] // 2
    np.save(tmp_path / "s.npy", views)
    job = job_for(tmp_path, "s.npy", bin=4, angles_deg={"step": 1})
    mpf.load_scan(write_scan(tmp_path / "first"))  # What is imported on first use does not count.
    projections, peak = with_peak_bytes(lambda: mpf.load_scan(job).projections)
    close(projections[:, 32, 32], -np.log(views[:, 128, 128] / 200))
    assert peak < projections.nbytes + 20 * 4 * views[0].size
