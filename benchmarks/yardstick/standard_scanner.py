"""The standard scanner: the paper's distances, and the detector of `mpf_gpu.simulate`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.yardstick.materials import MU, SPECTRA
from benchmarks.yardstick.pieces import Assembly, rod
from benchmarks.yardstick.setups import OBLIQUE, VERTICAL, Setup, draw_pose
from benchmarks.yardstick.tracing import Scene
from mpf_gpu.simulate.arrays import Counts
from mpf_gpu.simulate.detector import USUAL_FAULTS, Detector, Faults

FAULTS = USUAL_FAULTS


def plan_scans(size: int, rng: np.random.Generator) -> list[Setup]:
    """Return three setups, as an operator would state them: one upright and two tipped."""
    n, setups = 896 / size, [replace(VERTICAL, cols=900)]
    for euler, translation in (draw_pose(rng), draw_pose(rng)):
        setups.append(
            replace(OBLIQUE, rows=960, cols=960, euler_deg=euler, translation_mm=translation)
        )
    return [
        replace(
            s,
            views=round(1100 / n),
            rows=round(s.rows / n),
            cols=round(s.cols / n),
            pixel_mm=s.pixel_mm * n,
        )
        for s in setups
    ]


def make_holder(top_mm: float) -> Assembly:
    """Return a foam pedestal on a plastic rod."""
    return (
        rod("foam", "z", (0, 0), (top_mm - 25, top_mm), 15),
        rod("pp", "z", (0, 0), (top_mm - 25, top_mm - 3.5), 3, "foam"),
    )


def record_scan(
    part: Assembly,
    holder: Assembly,
    setup: Setup,
    faults: Faults,
    dose: float,
    rng: np.random.Generator,
) -> Iterator[Counts]:
    """Yield the flat, the dark and each view."""
    detector = Detector((setup.rows, setup.cols), faults, rng, dose)
    yield from (detector.flat, detector.dark)
    spectrum = SPECTRA["200kV" if faults.tube else "160kV"]
    scene, spectrum = Scene(part, holder, setup), spectrum / spectrum.sum()
    for view in range(setup.views):
        time = view / setup.views
        source, fan = setup.fan(view, detector.draw_shift(time))
        yield detector.expose(scene.transmission(source, fan, MU, spectrum), time)
