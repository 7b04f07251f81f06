"""JPEG and headerless files, crops, pixels that are not square, and files that can't be right."""

import json
import os
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image

import mpf_gpu as mpf
from mpf_gpu.core.cone_beam import view_vectors
from tests.io.scans import (
    AIR,
    BALLS,
    DARK,
    SMALL,
    chords,
    close,
    corrected,
    counts,
    integrals,
    no_warnings,
    refusal,
    write_job,
    write_scan,
    write_views,
)

GEOMETRY = mpf.ConeBeam(150, 300, 3, (32, 48), np.arange(24) * 15)
TRUTH = integrals(GEOMETRY, BALLS)
BARE = {"flat": None, "dark": None}


def write_jpeg(mode):
    return lambda path, view: Image.fromarray(view).convert(mode).save(path, quality=98)


@pytest.mark.parametrize(("name", "mode"), [("v{}.jpg", "L"), ("v{}.JPEG", "RGB")])
def test_jpeg_views(tmp_path, name, mode):
    write_views(
        tmp_path / "v", counts(TRUTH, 240, 0).astype(np.uint8), name, write=write_jpeg(mode)
    )
    scan = mpf.load_scan(write_job(tmp_path, GEOMETRY, images="v", air=240, **BARE))
    close(scan.projections, TRUTH, 0.03)


def test_a_jpeg_that_is_cut_short_is_refused(tmp_path):
    write_views(tmp_path, counts(TRUTH, 240, 0).astype(np.uint8), "v{}.jpg", write=write_jpeg("L"))
    os.truncate(tmp_path / "v7.jpg", (tmp_path / "v7.jpg").stat().st_size - 50)
    refusal(write_job(tmp_path, GEOMETRY, images="*.jpg", **BARE), "v7.jpg", "cut short")


def test_previews_beside_the_views_are_passed_over(tmp_path):
    write_views(tmp_path / "v", counts(TRUTH))
    write_views(
        tmp_path / "v", np.zeros(TRUTH.shape, np.uint8), "p_{:04}.jpg", write=write_jpeg("L")
    )
    with no_warnings():
        close(mpf.load_scan(write_scan(tmp_path, GEOMETRY, [], images="v")).projections, TRUTH)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize(
    ("dtype", "stored"), [("uint16", "<u2"), (">uint16", ">u2"), ("f4", "<f4")]
)
def test_headerless_views(tmp_path, dtype, stored, stacked):
    def write(path, view):
        path.write_bytes(b"II*\0ab" + view.astype(stored).tobytes())

    views = counts(TRUTH)
    write_views(tmp_path / "v", [views] if stacked else views, "p{}.raw", write=write)
    (tmp_path / "v" / "scan.log").write_text("kV = 160")
    write(tmp_path / "dark.bin", np.full((32, 48), DARK))
    raw = {"shape": [32, 48], "dtype": dtype, "offset": 6}
    job = write_scan(tmp_path, GEOMETRY, [], images="v", dark="dark.bin", raw=raw)
    close(mpf.load_scan(job).projections, TRUTH)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, ["p1.raw", "a kind that is not read", "raw = {"]),
        ({"images": "*.raw"}, ["a kind that is not read"]),
        ({"images": "p1.raw"}, ["not a TIFF", "raw = {"]),
        ({"raw": {"shape": [32, 47]}}, ["p1.raw", "3072 bytes", "32 x 47"]),
        ({"raw": {"shape": [32, 48], "dtype": "complex64"}}, ["raw", "not a type of pixel"]),
        ({"raw": {"dtype": "uint16"}}, ["raw", "shape is missing"]),
    ],
)
def test_headerless_views_need_the_right_key(tmp_path, keys, words):
    write_views(tmp_path, counts(TRUTH)[:9], "p{}.raw", write=lambda path, v: v.tofile(path))
    refusal(write_job(tmp_path, GEOMETRY, **{"images": "p*"} | BARE | keys), *words)


@pytest.mark.parametrize("compression", ["tiff_lzw", None])
def test_a_stack_that_is_cut_short_is_refused(tmp_path, compression):
    first, *others = map(Image.fromarray, counts(TRUTH))
    first.save(
        stack := tmp_path / "s.tif", save_all=True, append_images=others, compression=compression
    )
    job = write_scan(tmp_path, GEOMETRY, [], images="s.tif")
    close(mpf.load_scan(job).projections, TRUTH)
    for share in (0.99, 0.8, 0.5):
        os.truncate(stack, int(share * stack.stat().st_size))
        refusal(job, "s.tif", "Copy it again")


def rays_agree(scan, tolerance):
    """The projections are the chords along the rays that their own geometry gives."""
    close(scan.projections, integrals(scan.geometry, BALLS), tolerance)


@pytest.mark.parametrize("turns", [{}, {"transpose": True, "flip_rows": True}, {"flip_cols": True}])
def test_a_crop_keeps_its_pixels_where_they_were(tmp_path, turns):
    true = replace(GEOMETRY, centre_px=(14, 25.5))
    views = counts(integrals(true, BALLS))
    views[:, :3] = 0
    views = views[:, :: -1 if "flip_rows" in turns else 1, :: -1 if "flip_cols" in turns else 1]
    views = views.swapaxes(1, 2) if "transpose" in turns else views
    write_views(tmp_path, views)
    keys = {"crop": {"rows": [3, 99], "cols": [4, -2]}, "centre_px": [14, 25.5], "air": AIR + DARK}
    tifffile.imwrite(tmp_path / "dark.tif", np.full(views.shape[1:], DARK, np.uint16))
    scan = mpf.load_scan(write_job(tmp_path, GEOMETRY, flat=None, **keys, **turns))
    assert scan.projections.shape == (24, 29, 42)
    rays_agree(scan, 1e-4)


@pytest.mark.parametrize(
    "crop", [{"rows": [9, 9]}, {"cols": [60, 70]}, {"rows": [1]}, {"row": [1, 5]}]
)
def test_a_bad_crop_is_named(tmp_path, crop):
    refusal(write_scan(tmp_path, crop=crop), "scan 1: crop", next(iter(crop)))


@pytest.mark.parametrize("pitches", [(3, 1.5), (1.5, 2.1)])
def test_a_crop_of_pixels_that_are_not_square_is_told_of_as_the_whole_image(tmp_path, pitches):
    shape, centre = (36, 72), (17.5, 38.2)
    square = mpf.ConeBeam(150, 300, 1, shape, np.arange(40) * 9, (0, 0))
    source, first, col_step, row_step = (v[:, None, None] for v in view_vectors(square))
    rows, cols = (np.indices(shape).T - centre).T[..., None] * np.reshape(pitches, (2, 1, 1, 1))
    views = counts(chords(source, first + cols * col_step + rows * row_step, BALLS))
    keys = {"pixel_mm": list(pitches), "crop": {"cols": [3, 70]}, "bin": 2}
    scan = mpf.load_scan(write_scan(tmp_path, square, views, **keys))
    assert scan.geometry.pixel_mm == 3
    result = mpf.reconstruct(scan, method="fdk")
    error = scan.projections - integrals(result.geometries[0], BALLS)
    assert np.sqrt(np.mean(error**2)) < 0.01
    mpf.save_result(result, [scan], tmp_path / "out")
    record = json.loads((tmp_path / "out/result.json").read_text())
    assert record["scans"][0]["centre_px"] == pytest.approx(centre, abs=0.15)


def test_names_that_hold_the_angle_before_the_counter(tmp_path):
    angles = np.arange(24) * 222.4922 % 360
    truth = integrals(replace(GEOMETRY, angles_deg=angles), BALLS)
    for k, (angle, view) in enumerate(zip(angles, counts(truth), strict=True)):
        tifffile.imwrite(tmp_path / f"p_{angle:.4f}_{k:03}.tif", view)
    scan = mpf.load_scan(write_scan(tmp_path, GEOMETRY, [], angles_deg=angles.tolist()))
    close(scan.projections, truth)
    in_order = write_job(tmp_path, GEOMETRY, angles_deg=sorted(angles.tolist()))
    close(mpf.load_scan(in_order).projections, truth[angles.argsort()])


def told(job):
    """What loading and correcting the scan refuses it for, or warns of."""
    try:
        scan = mpf.load_scan(job)
        return " ".join(corrected(scan)[1].warnings)
    except mpf.InputError as error:
        return str(error)


@pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")
@pytest.mark.parametrize("balls", [BALLS, [((0, 0, 0), 15)]], ids=["moving", "on the axis"])
@pytest.mark.parametrize(
    "stored",
    [
        lambda y: 65_535 - counts(y, 60_000, 0),
        lambda y: 65_535 - counts(y, 30_000, 0),
        lambda y: y,
        lambda y: y + np.random.default_rng(0).normal(0, 0.005, y.shape).astype(np.float32),
        lambda y: (20_000 * y + 500).astype(np.uint16),
    ],
    ids=["negatives", "dim negatives", "line integrals", "noisy line integrals", "scaled"],
)
def test_negatives_and_undeclared_line_integrals_are_named(tmp_path, stored, balls):
    job = write_scan(tmp_path, GEOMETRY, stored(integrals(GEOMETRY, balls)), **BARE)
    assert "line_integrals = true" in told(job)


@pytest.mark.parametrize(
    "keys",
    [
        {"pixel_mm": 8000},
        {"source_object_mm": 0.15, "source_detector_mm": 0.3},
        {"source_object_mm": 15, "source_detector_mm": 30},
        {"pixel_mm": 0.008},
    ],
    ids=["micrometres", "metres", "centimetres", "a pixel in metres"],
)
def test_lengths_in_another_unit_are_named(tmp_path, keys):
    assert "Check the units" in told(write_scan(tmp_path, **keys))


@pytest.mark.parametrize("voxel_mm", [0.004, 4000])
def test_a_voxel_in_another_unit_is_refused(voxel_mm):
    with pytest.raises(mpf.InputError, match=r"voxel_mm .* Check the units"):
        mpf.reconstruct(mpf.Scan(integrals(SMALL), SMALL), mpf.Grid((16, 16, 16), voxel_mm))
