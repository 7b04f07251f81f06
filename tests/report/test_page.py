"""report.html in a real browser."""

import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from mpf_gpu.report import page as report_page
from tests.report.results import GRID, PIN_MM, made_up

PIXELS = """canvas => {
    const { height, width } = canvas;
    return [height, width, canvas.getContext("2d").getImageData(0, 0, width, height).data.join()];
}"""
HOST_GREY = 255 / 1.8

pytestmark = pytest.mark.filterwarnings("ignore:The defects were not checked")


def pixels(page, layer, axis=0, kind=""):
    """Red, green and blue, indexed as the volume's slice is."""
    selector = f"[data-layer={layer}][data-axis='{axis}']" + (kind and f"[data-kind={kind}]")
    rows, cols, values = page.eval_on_selector(selector, PIXELS)
    return np.array(values.split(","), int).reshape(rows, cols, 4)[::-1, :, :3]


def test_each_slider_shows_the_volumes_own_slice(show):
    result, scans = made_up()
    page = show(result, scans)
    page.uncheck("#hatch")
    expected = np.minimum(result.volume / result.volume[15, 20, 25] * HOST_GREY, 255)
    for axis, name in enumerate("zyx"):
        for index in (0, 12, round(PIN_MM[2 - axis] - GRID.origin_mm[2 - axis])):
            page.fill(f"#slice-{name}", str(index))
            for layer in ("fused", "pose0"):
                seen = pixels(page, layer, axis)[..., 0]
                np.testing.assert_allclose(seen, expected.take(index, axis), atol=3)


def test_the_page_opens_on_the_metal_and_a_click_moves_the_cut(show):
    page = show(*made_up())

    def cut_mm():
        return [
            float(text.split()[0]) for text in page.locator("form output").all_inner_texts()[:3]
        ]

    assert cut_mm() == pytest.approx(PIN_MM[::-1])
    canvas = page.locator("[data-layer=fused][data-axis='0']")
    box = canvas.bounding_box()
    canvas.click(position={"x": box["width"] * 10.5 / 50, "y": box["height"] * 30.5 / 40})
    assert cut_mm() == pytest.approx([4.5, -12.5, -11.5])
    assert "-11.5, -12.5, 4.5 mm" in page.inner_text("#readout")


def test_one_window_serves_every_pose_and_the_fused_volume(show):
    result, scans = made_up()
    page = show(result, scans)
    page.click("#preset-metal")
    host = 255 * result.volume[15, 20, 25] / result.volume.max()
    for layer in ("fused", "pose0", "pose1"):
        assert pixels(page, layer)[20, 25, 0] == pytest.approx(host, abs=1)
        assert pixels(page, layer).max() == 255
    page.fill("#window-white", "60")
    assert {pixels(page, layer)[20, 25, 0] for layer in ("fused", "pose0", "pose1")} == {255}


def test_a_wrong_pose_shows_as_fringes_and_the_maps_follow_their_values(show):
    page = show(*made_up())
    overlay = pixels(page, "pose1", kind="overlay")[20]
    assert overlay[25] == pytest.approx([HOST_GREY] * 3, abs=3)
    assert overlay[6] == pytest.approx([HOST_GREY, 0, HOST_GREY], abs=3)
    assert overlay[46] == pytest.approx([0, HOST_GREY, 0], abs=3)
    first, second = pixels(page, "weight0")[20], pixels(page, "weight1")[20]
    np.testing.assert_allclose(first, second[::-1], atol=3)
    assert first[40].sum() > first[10].sum()
    low, high = pixels(page, "confidence")[20, [6, 43]]
    assert (low.argmax(), high.argmax()) == (0, 2)


def test_the_unseen_voxels_are_counted_and_hatched(show):
    page = show(*made_up())
    assert "10% of the voxels" in page.inner_text("#unseen")
    coloured = np.ptp(pixels(page, "fused", 1), axis=2).any(axis=1)
    assert np.flatnonzero(coloured).tolist() == [0, 1, 2]


def test_users_text_stays_text(show):
    text = "</script></title><b>Größe</b> & {{ 7 * 7 }} <!--"
    page = show(
        *made_up(text + "\udcff", warnings=[text], notes=[text], settings={"denoiser": text})
    )
    page.click("#notes summary")
    for section in ("#warnings", "#notes", "#slices", "#registration", "#settings"):
        assert text in page.inner_text(section)
    assert text in page.title()
    assert page.locator("b").count() == 0


def test_the_page_tells_the_settings_and_the_convergence(show):
    page = show(*made_up())
    assert "sigma\t0.125" in page.inner_text("#settings")
    assert "80.00, 10.00, 20.00" in page.inner_text("#registration")
    heights = page.eval_on_selector_all(".residual circle", "cs => cs.map(c => c.cy.baseVal.value)")
    assert np.diff(heights) == pytest.approx([220 * np.log10(2) / 2] * 2, abs=0.2)


def test_a_blank_result_of_one_scan_still_makes_a_page(show):
    result, scans = made_up(pixel_weights=None, confidence=None, history=[])
    one = {k: getattr(result, k)[:1] for k in ("poses", "verdicts", "geometries", "previews")}
    page = show(replace(result, volume=0 * result.volume, **one), scans[:1])
    assert page.locator("#slices canvas").count() == 6
    assert not pixels(page, "fused").any()


def test_a_large_volume_keeps_sharp_slices_and_says_that_some_are_missing(show, monkeypatch):
    monkeypatch.setattr(report_page, "_FUSED", GRID.size // 2)
    page = show(*made_up())
    assert "only some of the slices" in page.inner_text("#slices")
    assert int(page.get_attribute("#slice-x", "max")) < 15
    pin = np.argwhere(pixels(page, "fused", 2)[..., 0] == 255)
    assert pin.mean(axis=0) + GRID.origin_mm[:0:-1] == pytest.approx(PIN_MM[:0:-1])


def test_the_page_shows_how_well_the_model_explains_each_scan(show):
    view = np.zeros((2, 8, 10), np.float32)
    view[1, 0, :2] = -9, 9
    details = [{"misfit": 1.04, "worst_view": 2, "lag": 0.01}, {"misfit": 3.5, "worst_view": None}]
    page = show(*made_up(details=details, residuals=[view, None]))
    assert re.findall(r"Misfit (\S+)", page.inner_text("#misfit")) == ["1.04", "3.50"]
    assert "left over from the views before" in page.inner_text("#settings")
    png = page.get_attribute("#misfit img[alt='Its residual']", "src").partition(",")[2]
    bottom_row = np.array(Image.open(io.BytesIO(base64.b64decode(png))))[-1]
    assert (bottom_row[:2].argmax(axis=1).tolist(), bottom_row[2:].min()) == ([2, 0], 255)
