"""The support holds all of the part and little else, and the exteriors explain the other rays."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.methods.layout import lay_out
from mpf_gpu.simulate import Part, ball, box, cylinder
from tests.scenes import POSES, TURNED

CPU = select_backend("cpu")
# Pixels of 0.6 mm at the axis, so that the hull's voxels are twice as wide.
BEAM = mpf.ConeBeam(200, 600, 1.8, (96, 96), np.arange(96) * 3.75, (47.5, 47.5), 0.0)
GRID = mpf.Grid((96, 96, 96), 0.6)
BODY = (box("pmma", (0, 0, 0), (12, 10, 9)), ball("fe", (-6, 2, 1), 2.5), ball("fe", (6, 0, 1), 2))


def scanned(solids, pose=POSES[0], geometry=BEAM, **options):
    return sim.simulate_scan(Part(tuple(solids)), geometry, pose, **{"fine": 1} | options)


def laid_out(scans, grid=GRID):
    with collect_messages(muted=True) as messages:
        return lay_out(CPU, scans, [scan.pose for scan in scans], grid), messages


def holds(layout, points_mm):
    """For each (x, y, z), whether it lies in the support."""
    at = ((np.asarray(points_mm) - layout.common.origin_mm) / layout.common.voxel_mm)[:, ::-1]
    return ndimage.map_coordinates(layout.support, at.T, order=0, mode="grid-constant")


def stand(pose):
    """Foam on a rod that leaves the field, level in the scanner, and 0.3 mm under `BODY`."""
    low, back = pose.apply(BODY[0].skin_mm)[:, 2].min() - 0.3, pose.inverse()
    turn = tuple(back.euler_deg)
    return (
        cylinder("foam", tuple(back.apply((0, 0, low - 20))), (11, 11, 20), turn),
        cylinder("pmma", tuple(back.apply((0, 0, low - 22))), (1.8, 1.8, 17), turn),
    )


def with_glare(scan):
    """A tenth of the light spreads far, which darkens the air beside the shadow."""
    light = np.exp(-scan.projections)
    light += 0.1 * (ndimage.gaussian_filter(light, (0, 5, 5), mode="nearest") - light)
    return replace(scan, projections=-np.log(light))


@pytest.mark.parametrize("poses", [POSES[:1], POSES], ids=["one pose", "two"])
def test_a_stand_and_glare_add_little_work_and_the_exterior_explains_the_stand(poses):
    bare = [scanned(BODY, pose) for pose in poses]
    held = [scanned((*BODY, *stand(pose)), pose) for pose in poses]
    clean, _ = laid_out(bare, None)
    layout, messages = laid_out([with_glare(scan) for scan in held], None)
    assert clean.exteriors == [None] * len(poses)
    assert holds(layout, BODY[0].skin_mm).all()
    # With one pose, glare lets the brightest streaks pass for thin walls.
    assert layout.common.size < (1.7, 1.25)[len(poses) - 1] * clean.common.size
    assert not messages.warnings
    for exterior, alone, both in zip(layout.exteriors, bare, held, strict=True):
        for estimate in (exterior, exterior.resampled(CPU, 1.8)):
            shadow = both.projections - alone.projections
            left = shadow - mpf.Projector(BEAM, estimate.grid).forward(estimate.volume)
            assert np.abs(ndimage.uniform_filter(left, 7)).mean() < 0.3 * shadow.mean()
            assert not estimate.volume[~estimate.mask].any()


FRAIL = {
    "a steel wire of a third of a pixel": cylinder("fe", (18.01, 3, 1), (0.1, 0.1, 6), (0, 90, 0)),
    "a plastic bristle amid streaks": cylinder("pmma", (-18.01, 1, 1), (0.35, 0.35, 6), (0, 90, 0)),
    "a fin that is clear face on": box("pmma", (0, 16.01, 0), (0.3, 6, 7)),
    "a level foil": box("pmma", (0, -16.01, 6), (8, 6, 0.1)),
    "a pad of foam": box("foam", (0, 0, 13.01), (5, 5, 4)),
    "a loose grain": ball("pmma", (18, -12, -14), 1.2),
}


@pytest.mark.parametrize("poses", [POSES[:1], POSES], ids=["one pose", "two"])
def test_thin_and_faint_material_is_kept(poses):
    layout, _ = laid_out([scanned((*BODY, *FRAIL.values()), pose, fine=2) for pose in poses])
    kept = {name: float(holds(layout, solid.skin_mm).mean()) for name, solid in FRAIL.items()}
    if len(poses) == 1:
        # Other shadows cover it in most views, and its FDK is no brighter than the streaks.
        del kept["a plastic bristle amid streaks"]
    assert min(kept.values()) > 0.9, kept
    assert layout.support.sum() < 0.15 * GRID.size


def test_plastic_on_a_part_of_steel_is_kept():
    solids = (box("fe", (0, 0, 0), (8, 7, 6)), cylinder("pmma", (0, 0, 13), (4, 4, 7)))
    assert holds(laid_out([scanned(solids)], None)[0], solids[1].skin_mm).all()


def test_what_only_one_of_two_stacked_scans_saw_is_part():
    rod = cylinder("pmma", (2, 0, 0), (8, 8, 40))
    scans = [scanned([rod], mpf.Pose(None, (0, 0, z))) for z in (-20, 20)]
    layout, messages = laid_out(scans, None)
    assert holds(layout, rod.skin_mm).all()
    assert layout.exteriors == [None, None]
    assert not messages.warnings


def test_a_post_that_only_one_pose_sees_to_its_end_is_not_part():
    post = cylinder("pmma", (0, 0, -29), (3, 3, 20))
    short = replace(BEAM, detector_shape=(70, 70), centre_px=(34.5, 34.5))
    layout, messages = laid_out([scanned((*BODY, post)), scanned(BODY, TURNED, short)], None)
    assert not holds(layout, [(0, 0, z) for z in range(-30, -13)]).any()
    assert [exterior is None for exterior in layout.exteriors] == [False, True]
    assert not messages.warnings


def test_rays_of_no_weight_neither_carve_the_part_nor_add_to_it():
    scan = scanned(BODY)
    projections, weights = scan.projections.copy(), np.ones(BEAM.projections_shape, np.float32)
    projections[10:30, 40:56, 20:48], projections[:, :, :8] = 0, 2
    weights[10:30, 40:56, 20:48] = weights[:, :, :8] = 0
    weights[scan.projections > 1.2] = 0
    layout, _ = laid_out([replace(scan, projections=projections, weights=weights)])
    clean, _ = laid_out([scan])
    assert holds(layout, np.vstack([solid.skin_mm for solid in BODY])).all()
    assert layout.support.sum() < 1.3 * clean.support.sum()
