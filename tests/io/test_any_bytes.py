"""Whatever a file holds, reading it gives a result or an InputError."""

import re
from contextlib import suppress

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import mpf_gpu as mpf
from mpf_gpu import io
from tests.io import containers
from tests.io.scanners import WRITERS, geometry, skyscan_stack
from tests.io.scans import BALLS, SMALL, counts, integrals, write_job, write_scan
from tests.io.test_vectors import write_helix

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::mpf_gpu.DataWarning")

WORDS = [b"", b"0", b"-1", b"1e308", b"1e-320", b"nan", b"inf", b"9" * 400, b"1,5", b"1e9", b"\0"]
WORDS += [b"[", b"[]", b"{}", b'"', b"\n", b"=", b"<", b"</a>", b"*", b"..", b"\xff", b"true"]


@st.composite
def spoilt(draw, clean):
    """Any bytes at all, or `clean` cut short, or with some of its words or bytes replaced."""
    way = draw(st.sampled_from(["words"] * 3 + ["bytes"] * 2 + ["cut", "any"]))
    if way == "any":
        return draw(st.binary())
    if way == "cut":
        return clean[: draw(st.integers(0, len(clean)))]
    data = bytearray(clean)
    for _ in range(draw(st.integers(1, 3))):
        words = [word.span() for word in re.finditer(rb'-?[\d.]+|"[^"]*"', data)]
        if way == "words" and words:
            data[slice(*draw(st.sampled_from(words)))] = draw(st.sampled_from(WORDS))
        elif data:
            data[draw(st.integers(0, len(data) - 1))] = draw(st.integers(0, 255))
    return bytes(data)


def beside(file, name, text):
    (file.parent / name).write_text(text)
    return file.parent / name


def job(folder):
    keys = {"bin": 2, "centre_px": [7, 11], "roll_deg": 1, "pose": {"euler_deg": [1, 2, 3]}}
    file = write_scan(folder, **keys)
    return beside(file, file.name, file.read_text() + "[grid]\nshape=[2,2,2]\nvoxel_mm=1")


def stack(write):
    def made(folder):
        with (folder / "s.tif").open("wb") as file:
            write(file, counts(integrals(SMALL))[:3, 4:10, 8:14])
        write_job(folder, images="s.tif", flat=None, dark=None)
        return folder / "s.tif"

    return made


def container(write, **storage):
    def made(folder):
        file = write(folder, containers.geometry(3, (6, 8)), **storage)
        write_job(folder, images=file.name, flat=None, dark=None, angles_deg=None)
        return file

    return made


FILES = {
    "txrm": container(containers.txrm),
    "exchange": container(containers.exchange, compression="gzip"),
    "nxtomo": container(containers.nxtomo),
    "section": lambda f: skyscan_stack(f, geometry(3), BALLS, [0, 9]).with_name("rod~01.log"),
    **{name: lambda folder, write=write: write(folder, 3) for name, write in WRITERS.items()},
    "job": job,
    "vectors": lambda f: write_helix(f).with_name("orbit.txt"),
    "angles": lambda f: beside(write_scan(f, angles_deg="a"), "a", "angle\n" + "1.5\n" * 12),
    "ang": lambda f: beside(WRITERS["nikon"](f, 3), "part.ang", "Proj\n1: 0\n2: -1.5\n3: -3\n"),
    "defects": lambda f: WRITERS["nsi"](f, 3).parent / "Corrections/defective_pixels.defect",
    "rtf": lambda f: beside(WRITERS["nsi"](f, 3), "Geometry.rtf", r"Image center\b (73.1, 44.8)"),
    "positions": lambda f: beside(
        WRITERS["nsi"](f, 3), "positions.txt", "0 r0.tif\n120 r1.tif\n240 r2.tif"
    ),
    "tiff": stack(lambda file, views: tifffile.imwrite(file, views, imagej=True)),
    "lzw": stack(lambda f, v: tifffile.imwrite(f, v, compression="lzw", photometric="minisblack")),
    "png": stack(lambda file, views: Image.fromarray(views[0]).save(file, "png")),
    "npy": stack(lambda file, views: np.save(file, views.astype(np.float32))),
}


@pytest.mark.parametrize("kind", FILES)
def test_any_bytes(tmp_path, kind):
    file = FILES[kind](tmp_path)
    assert not io.describe(tmp_path).scans[0].missing

    # Each HDF5 file is first tried in a new process, which is slow.
    share = 0.4 if kind in ("exchange", "nxtomo") else 3

    @settings(max_examples=round(share * settings().max_examples))
    @given(spoilt(file.read_bytes()))
    def read(data):
        file.write_bytes(data)
        with suppress(mpf.InputError):
            assert np.isfinite(mpf.load_job(tmp_path).scans[0].projections).all()

    read()
