"""The report's defect list, in a real browser."""

import numpy as np
import pytest

from mpf_gpu.report import answer
from mpf_gpu.report import page as report_page
from tests.inspection.block import DEFECTS, GRID
from tests.report.results import flawed
from tests.report.test_page import HOST_GREY, PIXELS, pixels

NAME = "<!-- end of defects --></table><b>=1</b>"


def column(page, number):
    return page.locator(f"#defects tbody td:nth-child({number})").all_inner_texts()


def colours(page, selector):
    rows, cols, values = page.eval_on_selector(selector, PIXELS)
    return np.array(values.split(","), int).reshape(rows, cols, 4)[..., :3]


def test_the_page_opens_with_the_answer_and_its_list_sorts(show):
    page = show(*flawed(NAME))
    assert page.locator("main section").first.get_attribute("id") == "answer"
    assert page.inner_text("#largest").endswith("mm, crack")
    assert 0.1 < float(page.inner_text("#porosity").rstrip("%")) < 0.25
    assert "No pore above" in page.inner_text("#limit")
    assert sum(map(int, page.locator("#histogram .count").all_text_contents())) == len(DEFECTS)
    assert (NAME in page.inner_text("#defects thead"), page.locator("b").count()) == (True, 0)
    for descending in (True, False):
        page.click("#defects th:has-text('Volume')")
        volumes = list(map(float, column(page, 5)))
        assert volumes == sorted(volumes, reverse=descending)
    page.click("#defects th:has-text('Kind')")
    assert column(page, 2) == sorted(DEFECTS, reverse=True)

    # The crack is the widest disc in 3D. A drag moves it, and a click on it chooses it.
    def red_pixels():
        red, green, _ = colours(page, "#overview").T
        return np.argwhere(red > green + 80)

    page.click("#defects tr:has-text('pore')")
    overview, before = page.locator("#overview"), red_pixels()
    overview.drag_to(overview, source_position={"x": 9, "y": 9}, target_position={"x": 99, "y": 9})
    page.evaluate("new Promise(requestAnimationFrame)")
    after = red_pixels()
    assert np.abs(after.mean(axis=0) - before.mean(axis=0)).max() > 5
    crowded = (np.abs(after[::7, None] - after[::7]).max(axis=2) < 15).sum(axis=1).argmax()
    x, y = (after[::7][crowded] * overview.bounding_box()["width"] / 520).tolist()
    overview.click(position={"x": x, "y": y})
    assert "crack" in page.inner_text("#chosen")


def test_a_click_cuts_through_the_defect_though_the_page_lacks_its_slices(show, monkeypatch):
    monkeypatch.setattr(report_page, "_FUSED", GRID.size // 12)
    page = show(*flawed())
    assert int(page.get_attribute("#slice-z", "max")) < 3
    page.click("#defects tr:has-text('pore')")
    place = np.array(DEFECTS["pore"].centre_mm)
    cuts = [float(text.split()[0]) for text in page.locator("form output").all_inner_texts()[:3]]
    assert cuts == pytest.approx(place[::-1], abs=GRID.voxel_mm / 2 + 0.05)
    voxel = np.rint((place - GRID.origin_mm) / GRID.voxel_mm).astype(int)[::-1]
    for axis in range(3):
        row, col = np.delete(voxel, axis)
        seen = pixels(page, "fused", axis)[row, [col, col + 5], 0]
        assert seen == pytest.approx([0, HOST_GREY], abs=20)
        close_up = colours(page, f"#close-ups .pane:nth-child({axis + 1}) canvas")[..., 0]
        assert close_up.shape == (45, 45)
        assert (close_up < 20).any()
    assert page.locator("#slices .ring:visible").count() == 9


def test_a_long_list_is_cut_short_and_says_so(show, monkeypatch):
    monkeypatch.setattr(answer, "_MOST_ROWS", 2)
    page = show(*flawed())
    assert (len(column(page, 1)), "first 2 of 5" in page.inner_text("#more")) == (2, True)
    page.click("#design summary")
    page.click("#design button:has-text('cavity')")
    assert page.inner_text("#chosen").startswith("cavity")
