"""From each vendor's folder to a volume, with its signs right and with them wrong."""

import json
import subprocess
import sys

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.core.grid import axes_mm
from tests.io.scanners import WRITERS, geometry, nikon, nsi, phoenix, skyscan
from tests.io.scans import BALLS, MU, close

GRID, VIEWS = mpf.Grid((32, 36, 36), 1.25), 60


def check_holds_the_balls(volume):
    z, y, x = np.meshgrid(*axes_mm(GRID), indexing="ij")
    points = np.stack([x, y, z], axis=-1)
    for centre, radius in BALLS:
        distance = np.linalg.norm(points - centre, axis=-1)
        assert volume[distance < radius - 1.5].mean() == pytest.approx(MU, rel=0.05)
        near = distance < radius + 1.5
        close(np.average(points[near], axis=0, weights=volume[near]), centre, 0.25)


@pytest.mark.parametrize("vendor", WRITERS)
def test_a_scanners_folder_gives_the_part(tmp_path, vendor):
    scan = mpf.load_scan(WRITERS[vendor](tmp_path, VIEWS).parent)
    check_holds_the_balls(mpf.fdk(scan, GRID))
    result = mpf.reconstruct([scan], GRID, method="fdk")
    check_holds_the_balls(result.volume)
    assert not result.warnings


def test_the_command_fuses_two_vendors_folders(tmp_path):
    folders = [WRITERS[vendor](tmp_path / vendor, VIEWS).parent for vendor in ("nsi", "nikon")]
    command = ["-m", "mpf_gpu", "fuse", *folders, "-o", tmp_path / "out", "--method", "fdk"]
    subprocess.run([sys.executable, *command], check=True)
    _, second = json.loads((tmp_path / "out" / "result.json").read_bytes())["scans"]
    close(second["rotation"], np.eye(3), 0.02)
    close(second["translation_mm"], 0, 0.25)


def wrong_nsi(folder):
    file = nsi(folder, VIEWS, clockwise=True)
    text = file.read_text().replace("<clockwise>True", "<clockwise>False")
    file.write_text(text.replace("<reference>73.0", "<reference>64.5"))


@pytest.mark.parametrize(
    ("write", "column"),
    [
        (wrong_nsi, 29.2),
        (lambda f: nikon(f, geometry(VIEWS, 1, 0, 2.4, 1), ObjectOffsetX=-3, ObjectRoll=1), 29.9),
        (lambda f: skyscan(f, geometry(VIEWS, 1, 2, -3)), 24.5),
        (lambda f: phoenix(f, geometry(VIEWS, -1, 0, -1.5), calib=1.5), 26),
    ],
    ids=list(WRITERS),
)
def test_the_data_overrules_a_wrong_axis_and_sense(tmp_path, write, column):
    write(tmp_path)
    with pytest.warns(mpf.DataWarning, match="angles were negated"):
        result = mpf.reconstruct([mpf.load_scan(tmp_path)], GRID, method="fdk")
    assert result.geometries[0].centre_px[1] == pytest.approx(column, abs=0.15)
    check_holds_the_balls(result.volume)
