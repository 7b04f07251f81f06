import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mpf_gpu import Grid, InputError, Pose
from mpf_gpu.backends.cpu import CpuBackend
from mpf_gpu.core.grid import axes_mm
from mpf_gpu.core.result import Verdict
from mpf_gpu.inspection.defects import Thresholds, list_defects
from mpf_gpu.inspection.survey import survey_volume
from mpf_gpu.io.writers.record import record_of
from mpf_gpu.pipeline.save import save_result
from mpf_gpu.report.display import Display, choose_display
from mpf_gpu.report.page import write_page
from mpf_gpu.report.stacks import coarse_stack, sharp_stacks
from tests.report.results import GRID, made_up

pytestmark = pytest.mark.filterwarnings("ignore:The defects were not checked")


def holds(new, old):
    """Whether `new` has everything that `old` has, with the same values."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == pytest.approx(old, abs=1e-9)


def test_result_json_still_holds_all_of_format_1(tmp_path):
    """The stored sample is never made again: scripts outside the project read these keys."""
    twin = Verdict("ambiguous", "Two poses fit.", 0.97, (Pose.from_euler_deg((0, 0, 90)),))
    result, scans = made_up(warnings=["A doubt."])
    save_result(replace(result, verdicts=[result.verdicts[0], twin]), scans, tmp_path)
    stored = json.loads(Path(__file__).with_name("result-format-1.json").read_text())
    written = json.loads((tmp_path / "result.json").read_text())
    assert holds(written | {"version": stored["version"]}, stored)


def test_the_folder_holds_the_arrays_and_speaks_of_unbinned_pixels(tmp_path):
    result, scans = made_up(settings={"sigma": np.float32("nan"), "levels": np.array([np.inf, 1])})
    save_result(result, scans, tmp_path)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "volume.tif"), result.volume)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "confidence.tif"), result.confidence)
    record = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert record["settings"] == {"sigma": None, "levels": [None, 1]}
    # Binned pixel 5 covers the scanner's pixels 20 to 23.
    assert [scan["centre_px"] for scan in record["scans"]] == [[3.5, 5], [15.5, 21.5]]
    assert [scan["pixel_mm"] for scan in record["scans"]] == [0.4, 0.1]


def test_the_picture_has_the_first_scan_on_the_left_and_the_result_on_the_right(tmp_path):
    result, scans = made_up()
    save_result(replace(result, previews=[result.volume / 2] * 2), scans, tmp_path)
    picture = np.array(Image.open(tmp_path / "before-after.png"))
    rows, cols = picture.shape
    middles = picture[rows // 2, [cols // 4, 3 * cols // 4]]
    assert middles == pytest.approx([255 / 3.6, 255 / 1.8], abs=2)


@pytest.mark.parametrize(("count", "format", "cause"), [(1, "tif", "2 scans"), (2, "raw", "nrrd")])
def test_a_bad_call_writes_nothing(tmp_path, count, format, cause):
    result, scans = made_up()
    with pytest.raises(InputError, match=cause):
        save_result(result, scans[:count], tmp_path / "out", format=format)
    assert not any(tmp_path.iterdir())


@given(st.tuples(*[st.integers(1, 40)] * 3), st.integers(1, 3000))
def test_stacks_know_where_their_samples_lie(shape, most):
    grid = Grid(shape, 0.5, (1, -2, 3))
    z, y, x = np.ix_(*axes_mm(grid))
    ramp = (z + 2 * y - 3 * x).astype(np.float32)
    coarse = coarse_stack(ramp, grid, most)
    assert coarse.samples.size <= most
    for stack in (coarse, *sharp_stacks(ramp, grid, most, np.asarray)):
        z, y, x = (np.indices(stack.samples.shape).T * stack.step_mm + stack.first_mm).T
        np.testing.assert_allclose(stack.samples, z + 2 * y - 3 * x, atol=1e-4)


def test_solid_walls_round_a_faint_lattice_are_not_shown_white():
    result, _ = made_up()
    volume = result.volume.copy()
    volume[5:25, 7:33, 7:43] *= 0.33
    display = choose_display(volume, result.grid)
    assert 0.4 < volume[4, 20, 25] / display.window[1] < 0.8


def test_each_level_encodes_to_its_own_code():
    display = Display(matrix_mu=0.02, highest=1.5, focus_mm=(0, 0, 0))
    assert display.encode(display.levels).tolist() == list(range(256))
    assert display.encode(np.array([-9.0, 9.0])).tolist() == [0, 255]


def test_the_page_of_a_huge_volume_takes_a_small_share_of_its_memory(tmp_path):
    grid = Grid((896, 896, 896), 0.05)
    plane = np.random.default_rng(0).normal(0.02, 0.001, (896, 896)).astype(np.float32)
    huge = np.broadcast_to(plane, grid.shape)
    result, scans = made_up(volume=huge, grid=grid, pixel_weights=[huge, huge], confidence=huge)
    small = survey_volume(CpuBackend(), made_up()[0].volume, None, GRID, [], [])
    defects = list_defects(small, Thresholds())
    record = record_of(result, scans) | {"defects": defects.summary()}
    tracemalloc.start()
    try:
        write_page(tmp_path / "page", result, defects, record, choose_display(huge, grid), b"")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.04 * huge.nbytes
    assert (tmp_path / "page").stat().st_size < 20e6
