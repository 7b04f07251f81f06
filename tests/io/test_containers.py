"""Zeiss, DataExchange and NXtomo files."""

import struct

import h5py
import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import io
from mpf_gpu.io.readers import containers, hdf5_probe
from tests.io.containers import exchange, geometry, nxtomo, txrm
from tests.io.scans import AIR, BALLS, close, integrals, no_warnings, refusal, write_job

TRUTH = geometry()
FROM_THE_FILE = {"flat": None, "dark": None, "angles_deg": None}
NO_LENGTHS = dict.fromkeys(["source_object_mm", "source_detector_mm", "pixel_mm"])


@pytest.fixture(autouse=True)
def no_trial_run(monkeypatch):
    """A new process for each sound file would take most of these tests' time."""
    monkeypatch.setattr(containers, "is_safe_to_open", lambda path: True)


def job_for(file, **keys):
    return write_job(file.parent, TRUTH, images=file.name, **FROM_THE_FILE | keys)


def check_is_the_truth(scan, truth=TRUTH):
    close(scan.projections, integrals(truth, BALLS), 2e-4)
    close(integrals(scan.geometry, BALLS), integrals(truth, BALLS), 2e-3)


@pytest.mark.parametrize(("flats", "sector", "views"), [(1, 512, 8), (3, 4096, 102)])
def test_a_txrm_is_read_with_its_flats_and_its_axis(tmp_path, flats, sector, views):
    truth = geometry(views, centre=(9.5, 15))
    txrm(tmp_path, truth, flats=flats, sector=sector)
    txrm(tmp_path, TRUTH, name="part_Drift.txrm")
    with no_warnings():
        check_is_the_truth(mpf.load_scan(tmp_path), truth)


@pytest.mark.parametrize("whole", [True, False])
def test_each_view_of_a_txrm_is_moved_by_its_shift(tmp_path, whole):
    truth = geometry(6, (60, 70))
    shifts = np.random.default_rng(0).uniform(-3, 3, (6, 2)).round(0 if whole else 3)
    error = mpf.load_scan(txrm(tmp_path, truth, shifts)).projections - integrals(truth, BALLS)
    off_grid = vars(truth) | {"centre_px": (29.5 + 0.29, 34.5 + 0.29)}  # What rounding would leave.
    rounded = integrals(mpf.ConeBeam(**off_grid), BALLS) - integrals(truth, BALLS)
    assert error.std() < (1e-4 if whole else rounded.std() / 2)


def test_a_txrm_that_was_stopped_gives_the_views_that_it_has(tmp_path):
    file = txrm(tmp_path, TRUTH, ImageInfo__ImagesTaken=7, ImageData1__Image8=None)
    with pytest.warns(mpf.DataWarning, match="after 7 of its 8"):
        assert len(mpf.load_scan(file).projections) == 7


def test_a_flat_may_lie_in_a_file_of_its_own(tmp_path):
    file = txrm(tmp_path, TRUTH)
    white = np.full(TRUTH.detector_shape, AIR, "<u2").tobytes()
    txrm(tmp_path, geometry(1), name="flat.xrm", ImageData1__Image1=white)
    own, other = (mpf.load_scan(job_for(file, flat=flat)) for flat in (None, "flat.xrm"))
    assert np.ptp(other.projections - own.projections) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ImageInfo__NoOfImages": 2**31}, "from 1 to 200000"),
        ({"ImageInfo__ImageWidth": 30000, "ImageInfo__ImageHeight": 30000}, "promises more"),
        ({"ImageInfo__ImageWidth": 27}, "Image1 has 1120 bytes"),
        ({"ImageData1__Image5": None}, "Image5"),
        ({"ImageInfo__DataType": 77}, "DataType is 77"),
        ({"ImageInfo__Angles": np.zeros(3)}, "Angles is missing or too short"),
        ({"Alignment__X-Shifts": np.full(8, np.nan)}, "X-Shifts"),
        ({"ImageInfo__StoRADistance": np.zeros(8)}, 'images = "part.txrm"'),
        ({"ImageInfo__StoRADistance": np.arange(8) + 100.0}, "vectors"),
        ({"name": "part.txm"}, "volume"),
    ],
)
def test_a_bad_txrm_is_refused_by_its_fault(tmp_path, changes, words):
    refusal(txrm(tmp_path, TRUTH, **changes), "part.tx", words)


@pytest.mark.parametrize("place", [44, 64, 72])
def test_a_txrm_whose_tables_claim_a_huge_size_is_refused(tmp_path, place):
    file = txrm(tmp_path, TRUTH)
    data = bytearray(file.read_bytes())
    struct.pack_into("<I", data, place, 2**31)
    file.write_bytes(data)
    refusal(file, "promises more")


@pytest.mark.parametrize("write", [txrm, exchange, nxtomo])
@pytest.mark.parametrize("kept", [0, 0.001, 0.6])
def test_a_file_that_was_cut_short_is_refused(tmp_path, write, kept):
    file = write(tmp_path, TRUTH)
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    refusal(job_for(file), file.name, "Copy it again", load=io.describe)


@pytest.mark.parametrize(
    "storage", [{}, {"chunks": (3, 8, 8), "compression": "gzip"}, {"chunks": (8, 1, 28)}]
)
def test_dataexchange_gives_its_flats_darks_and_angles(tmp_path, storage):
    with no_warnings():
        check_is_the_truth(mpf.load_scan(job_for(exchange(tmp_path, TRUTH, **storage))))


def test_dataexchange_as_sinograms_in_radians(tmp_path):
    with h5py.File(file := exchange(tmp_path, TRUTH), "r+") as root:
        root["exchange/data"] = root.pop("exchange/data")[()].swapaxes(0, 1).astype(">f4")
        root["exchange/data"].attrs["axes"] = "y:theta:x"
        root["exchange/theta"][:] = np.radians(TRUTH.angles_deg)
        root["exchange/theta"].attrs["units"] = "Radians"
    check_is_the_truth(mpf.load_scan(job_for(file)))


def test_a_job_overrides_what_the_file_gives(tmp_path):
    keys = {"angles_deg": {"start": 5, "step": -45}, "air": 2 * AIR + 200, "flip_rows": True}
    scan = mpf.load_scan(job_for(nxtomo(tmp_path, TRUTH), **keys | NO_LENGTHS | {"pixel_mm": 3}))
    close(scan.projections[:, ::-1], integrals(TRUTH, BALLS) + np.log(2), 2e-4)
    assert scan.geometry == mpf.ConeBeam(120, 240, 3, (20, 28), 5 - 45 * np.arange(8))
    assert "sense" not in scan.hints


def test_a_parallel_beam_with_no_distances_is_refused_with_the_way_forward(tmp_path):
    file = exchange(tmp_path, TRUTH)
    for path in (tmp_path, file, None):
        path = path or job_for(file, **NO_LENGTHS)
        refusal(path, "source_object_mm", 'images = "scan.h5"', "parallel beam", "10000 times")


def test_nxtomo_is_read_by_its_keys_and_units(tmp_path):
    with no_warnings():
        check_is_the_truth(mpf.load_scan(nxtomo(tmp_path, TRUTH)))


def test_an_nxtomo_whose_part_climbs_is_no_circle(tmp_path):
    with h5py.File(file := nxtomo(tmp_path, TRUTH), "r+") as root:
        root["entry0007/sample/z_translation"] = np.arange(13.0)
    refusal(file, "z_translation", "vectors")


@pytest.mark.parametrize("virtual", [False, True])
def test_views_in_another_file_are_read_and_their_loss_is_told(tmp_path, virtual):
    name = "entry0007/instrument/detector/data"
    file = nxtomo(tmp_path, TRUTH)
    with h5py.File(file, "r+") as root, h5py.File(tmp_path / "frames.h5", "w") as other:
        other["stack"] = images = root.pop(name)[()]
        if virtual:
            layout = h5py.VirtualLayout(images.shape, images.dtype)
            layout[:] = h5py.VirtualSource("frames.h5", "stack", images.shape)
            root.create_virtual_dataset(name, layout)
        else:
            root[name] = h5py.ExternalLink("frames.h5", "stack")
    check_is_the_truth(mpf.load_scan(file))
    h5py.File(tmp_path / "frames.h5", "w").close()
    refusal(file, "frames.h5", "Copy all")
    (tmp_path / "frames.h5").unlink()
    refusal(file, "frames.h5", "is missing")


@pytest.mark.parametrize(
    ("shape", "chunks", "words"),
    [
        ((100_000, 30_000, 30_000), (1, 64, 64), "not all of it was written"),
        ((8, 20, 28), None, "not all of it was written"),
        ((10**9, 20, 28), True, "from 1 to 200000"),
        ((2, 8, 20, 28), None, "not a stack"),
    ],
)
def test_images_that_are_only_claimed_are_refused(tmp_path, shape, chunks, words):
    with h5py.File(tmp_path / "scan.h5", "w") as root:
        root.create_dataset("exchange/data", shape, "u2", chunks=chunks)
    refusal(job_for(tmp_path / "scan.h5"), words)


def test_damage_that_would_hang_the_hdf5_library_is_refused(tmp_path, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(hdf5_probe, "PATIENCE_S", 1)
    data = bytearray((file := nxtomo(tmp_path, TRUTH)).read_bytes())
    first_text = data.index(b"GCOL") + 16
    data[first_text : first_text + 16] = bytes(16)  # An entry of no length, in the heap of texts.
    file.write_bytes(data)
    refusal(file, "scan.nxs", "Copy it again")


def test_another_kind_of_hdf5_file_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["exchange"] = [1, 2]
    refusal(tmp_path / "a.h5", "neither", "NXtomo")


@pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")
def test_the_real_txrm(shared):
    scan = mpf.load_scan(shared / "data/other-formats/txrm_test_chip_tomo.txrm")
    assert scan.projections.shape == (7, 256, 256)
    close(scan.geometry.angles_deg, 45 - 15 * np.arange(7), 0.02)
    assert scan.geometry.pixel_mm == pytest.approx(155.79e-6, rel=1e-4)
    assert "parallel beam" in scan.notes[0]


def test_the_real_tooth_reconstructs(shared, tmp_path):
    file = shared / "data/other-formats/tooth.h5"
    lengths = {"pixel_mm": 0.01, "source_object_mm": 64_000, "source_detector_mm": 64_000}
    scan = mpf.load_scan(write_job(tmp_path, images=str(file), **FROM_THE_FILE | lengths))
    result = mpf.reconstruct([scan], mpf.Grid((1, 400, 400), 0.01), method="fdk")
    assert result.geometries[0].centre_px[1] == pytest.approx(295.6, abs=0.5)
    # In a parallel beam, each view adds up to what the slice does.
    assert result.volume.sum() * 0.01 == pytest.approx(scan.projections.sum(2).mean(), rel=0.03)
