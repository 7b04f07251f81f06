"""The job key `vectors`, and its files."""

import json

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.cli.info import run_info
from tests.io import containers
from tests.io.scans import BALL, SAVINGS, chords, close, counts, refusal, write_job, write_scan
from tests.orbits import orbit, pixels_mm, shaken

HELIX = shaken(orbit(12, (16, 24), 8, turns=2, rise=30), 1)
NO_CIRCLE = dict.fromkeys(["source_object_mm", "source_detector_mm", "pixel_mm", "angles_deg"])


def table(between=" ", line="{}", number="{:.12g}"):
    return "".join(line.format(between.join(map(number.format, v))) + "\n" for v in HELIX.vectors)


def write_helix(folder, text=None, **keys):
    (folder / "orbit.txt").write_bytes(text or table().encode())
    views = counts(chords(*pixels_mm(HELIX), BALL))
    return write_scan(folder, views=views, **NO_CIRCLE | {"vectors": "orbit.txt"} | keys)


@pytest.mark.parametrize(
    "text",
    [
        table(number="{:.18e}"),
        "# FleX-ray, 12 views\n" + table("\t"),
        "sx,sy,sz,dx,dy,dz,ux,uy,uz,vx,vy,vz\n" + table(","),
        table(", ", "[{}],"),
        table(line="{} view.tif"),
        table(";").replace(".", ","),
        table(" ").replace(".", ","),
        table("|", number='"{:.12g}"').replace(".", ",").replace("|", ","),
        "".join(f"{k} {line}" for k, line in enumerate(table().splitlines(keepends=True))),
        *SAVINGS.values(),
    ],
    ids=lambda text: "",
)
def test_however_the_rows_were_saved(tmp_path, text):
    text = text(table()) if callable(text) else text.encode()
    close(mpf.load_scan(write_helix(tmp_path, text)).geometry.vectors, HELIX.vectors, 1e-9)


def test_the_rows_speak_of_the_unbinned_image(tmp_path):
    np.save(tmp_path / "orbit.npy", HELIX.vectors)
    scan = mpf.load_scan(write_helix(tmp_path, vectors="orbit.npy", bin=5))
    means = pixels_mm(HELIX)[1][:, :15, :20].reshape(12, 3, 5, 4, 5, 3).mean(axis=(2, 4))
    close(pixels_mm(scan.geometry)[1], means)


def test_the_images_may_lie_in_a_file_that_holds_a_whole_scan(tmp_path):
    containers.txrm(tmp_path, containers.geometry(12, (16, 24)))
    (tmp_path / "orbit.txt").write_text(table())
    keys = {"images": "part.txrm", "flat": None, "dark": None, "vectors": "orbit.txt"}
    scan = mpf.load_scan(write_job(tmp_path, **NO_CIRCLE | keys))
    assert np.array_equal(scan.projections, mpf.load_scan(tmp_path / "part.txrm").projections)
    close(scan.geometry.vectors, HELIX.vectors)


def test_info_shows_the_orbit(tmp_path, capsys):
    run_info([write_helix(tmp_path)], None, as_json=True)
    (told,) = json.loads(capsys.readouterr().out)
    assert (np.shape(told["vectors"]), told["angles_deg"]) == ((12, 12), None)
    run_info([tmp_path], None, as_json=False)
    assert "12 views" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (table() + "1 2 3\n", {}, "Line 13"),
        (table().replace(" ", " nan ", 1), {}, "Line 1"),
        (table() + "#DIV/0! " + "1 " * 11, {}, "Line 13"),
        (table(line="{} 7"), {}, "13 numbers a view"),
        (table() * 2, {}, "has 12 images, but orbit.txt has 24 rows"),
        ("angle\n0\n30\n", {}, "no line of 12 numbers"),
        ("1 " * 12 + "\n" + table().partition("\n")[2], {}, "view 1 is impossible"),
        (table(), {"pixel_mm": 1, "roll_deg": 0}, "no use for pixel_mm, roll_deg"),
    ],
    ids=lambda value: "",
)
def test_bad_rows_are_refused_by_their_fault(tmp_path, text, keys, words):
    refusal(write_helix(tmp_path, text.encode(), **keys), words)
