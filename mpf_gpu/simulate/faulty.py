"""Scans of a part on a scanner with the faults of a real one."""

from dataclasses import replace

import numpy as np

from mpf_gpu.core import ConeBeam, Pose, Scan
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.simulate.detector import USUAL_FAULTS, Detector, Faults
from mpf_gpu.simulate.materials import MU, SPECTRUM
from mpf_gpu.simulate.rays import path_lengths
from mpf_gpu.simulate.scanner import attenuate
from mpf_gpu.simulate.solids import Part, cylinder

# The beam behind a further 0.75 mm of copper.
_HARDER_SPECTRUM = SPECTRUM * np.exp(-0.75 * MU["cu"])
# The pedestal is of a lighter foam than the material of that name.
_PEDESTAL_DENSITY = 0.33


def simulate_faulty_scan(
    part: Part,
    geometry: ConeBeam,
    pose: Pose | None = None,
    faults: Faults = USUAL_FAULTS,
    *,
    seed: int = 0,
) -> Scan:
    """Return the flat-field corrected scan of a part, as an operator would know it.

    The scan carries `geometry` as given, and no pose. The scanner's true geometry differs from it
    by `faults.askew`, `faults.scale` and `faults.wobble`.
    """
    pose, (row, col) = pose or Pose(), centre_px(geometry)
    detector = Detector(geometry.detector_shape, faults, np.random.default_rng(seed))
    true = replace(
        geometry,
        source_object_mm=geometry.source_object_mm * (1 + faults.scale),
        roll_deg=(geometry.roll_deg or 0) + faults.askew / 4,
    )
    spectrum = _HARDER_SPECTRUM if faults.tube else SPECTRUM
    pedestal = _make_pedestal(part, pose)
    air = detector.flat.astype(np.float32) - detector.dark
    projections = np.empty(geometry.projections_shape, np.float32)
    for k, angle in enumerate(geometry.angles_deg):
        time = k / len(projections)
        centre = np.array([row, col + faults.askew]) + detector.draw_shift(time)
        view = replace(true, angles_deg=np.array([angle]), centre_px=(centre[0], centre[1]))
        lengths = path_lengths(part, view, pose, fine=2)
        if faults.holder:
            foam = _PEDESTAL_DENSITY * path_lengths(pedestal, view, Pose(), fine=2)["foam"]
            lengths["foam"] = lengths.get("foam", 0) + foam
        counts = detector.expose(attenuate(lengths, part, spectrum)[0], time)
        projections[k] = np.log(air / np.maximum(counts.astype(np.float32) - detector.dark, 0.5))
    return Scan(projections, geometry)


def _make_pedestal(part: Part, pose: Pose) -> Part:
    """Return a foam cylinder, in scan coordinates, that ends just under the part."""
    top = min(float(pose.apply(solid.skin_mm)[:, 2].min()) for solid in part.solids) - 0.3
    radius = part.radius_mm
    return Part([cylinder("foam", (0, 0, top - radius), (radius / 2, radius / 2, radius))])
