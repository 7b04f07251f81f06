import json
import resource
import shutil
import signal
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu.core.options import Options, Settings
from mpf_gpu.runtime import loop
from mpf_gpu.runtime.checkpoints import FolderStore
from mpf_gpu.runtime.fingerprint import digest, fingerprint
from tests.runtime import stored

RUN = {"method": "pixel-mpf", "iterations": 6, "device": "cpu"}


class StopError(Exception):
    pass


def stop_after(count):
    """Progress that fails once `count` iterations of all the solves together have been run."""
    seen = []

    def progress(stage, done, total):
        if stage.startswith(("Fusing", "Solving")) and done:
            seen.append(done)
        if len(seen) == count:
            raise StopError

    return progress


def saved_iterations(folder, solve=1):
    with zipfile.ZipFile(folder / f"checkpoint-{solve}.npz") as archive:
        return len(json.loads(archive.read("record.json"))["history"])


def without_times(history):
    return [step | {"seconds": 0} for step in history]


@pytest.fixture(scope="module")
def unbroken(scans):
    return mpf.reconstruct(scans, **RUN)


@pytest.fixture(scope="module")
def halfway(scans, tmp_path_factory):
    folder = tmp_path_factory.mktemp("halfway")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "CHECKPOINT_SHARE", float("inf"))
        with pytest.raises(StopError):
            mpf.reconstruct(scans, **RUN, checkpoints=folder, progress=stop_after(3))
    return folder


@pytest.fixture
def folder(halfway, tmp_path):
    """With the checkpoint of two iterations."""
    return Path(shutil.copytree(halfway, tmp_path / "state"))


@pytest.mark.parametrize(("method", "stop"), [("auto", 3), ("average", 9)])
def test_a_resumed_run_ends_with_the_bits_of_an_unbroken_one(
    scans, tmp_path, every_iteration, method, stop
):
    run = RUN | {"method": method}
    whole = mpf.reconstruct(scans, **run)
    with pytest.raises(StopError):
        mpf.reconstruct(scans, **run, checkpoints=tmp_path, progress=stop_after(stop))
    last = len(list(tmp_path.iterdir()))
    assert saved_iterations(tmp_path, last) == 2
    steps = []
    resumed = mpf.reconstruct(
        scans, **run, checkpoints=tmp_path, resume=True, progress=lambda *step: steps.append(step)
    )
    np.testing.assert_array_equal(resumed.volume, whole.volume)
    assert without_times(resumed.history) == without_times(whole.history)
    assert min(done for stage, done, _ in steps if stage.startswith(("Fusing", "Solving"))) == 2
    assert resumed.warnings == whole.warnings


def test_with_no_checkpoint_resuming_starts_afresh(scans, unbroken, tmp_path):
    result = mpf.reconstruct(scans, **RUN, checkpoints=tmp_path / "new", resume=True)
    np.testing.assert_array_equal(result.volume, unbroken.volume)


def test_nothing_is_written_unasked(scans, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    mpf.reconstruct(scans, **RUN | {"iterations": 1})
    assert not list(tmp_path.iterdir())
    with pytest.raises(mpf.InputError, match="checkpoints"):
        mpf.reconstruct(scans, resume=True)


def test_slow_checkpoints_are_spaced_out(scans, tmp_path, monkeypatch):
    now, saved = [0.0], []

    def save(self, solve, record, arrays):
        now[0] += 0.25
        saved.append(len(record["history"]))

    def iterate(stage, done, total):
        now[0] += 1.0

    monkeypatch.setattr(loop, "time", type("Clock", (), {"perf_counter": lambda: now[0]}))
    monkeypatch.setattr(FolderStore, "save", save)
    mpf.reconstruct(scans, **RUN | {"iterations": 8}, checkpoints=tmp_path, progress=iterate)
    assert saved == [1, 4, 7, 8]


def test_a_checkpoint_of_another_run_is_refused_by_what_differs(scans, folder):
    first, second = scans
    one_pixel = second.projections.copy()
    one_pixel[-1, -1, -1] += 0.01
    wider = replace(second.geometry, pixel_mm=second.geometry.pixel_mm * 1.001)
    others = {
        "scan 2's projections": {"scans": [first, replace(second, projections=one_pixel)]},
        "scan 2's geometry": {"scans": [first, replace(second, geometry=wider)]},
        "scan 2's pose": {"scans": [first, replace(second, pose=None)]},
        "scan 2's": {"scans": [first]},
        "the grid": {"grid": mpf.Grid((8, 8, 8), 6.0)},
        "method": {"method": "mpf"},
        "beta": {"beta": 2},
    }
    for cause, change in others.items():
        with pytest.raises(mpf.InputError, match=rf"checkpoint-1\.npz.*differs in .*{cause}"):
            mpf.reconstruct(**{"scans": scans} | RUN | change, checkpoints=folder, resume=True)
    assert saved_iterations(folder) == 2


def test_without_resume_an_old_checkpoint_is_replaced_and_never_used(scans, folder):
    shutil.copy(folder / "checkpoint-1.npz", folder / "checkpoint-2.npz")
    (folder / "checkpoint-1.abc.partial").write_bytes(b"left by a kill")
    (folder / "notes.txt").write_text("mine")
    result = mpf.reconstruct(scans, **RUN | {"iterations": 1}, checkpoints=folder)
    assert len(result.history) == 1
    assert sorted(path.name for path in folder.iterdir()) == ["checkpoint-1.npz", "notes.txt"]


def test_any_damage_is_refused_or_harmless(scans, folder):
    path = folder / "checkpoint-1.npz"
    good, rng = path.read_bytes(), np.random.default_rng(0)
    given = fingerprint(scans, None, Options(Settings("pixel-mpf", 6)))
    right = FolderStore(folder, given, "pixel-mpf", True).load(1)
    arrays = {name: right.read(name) for name in right.record["arrays"]}
    places = [*rng.integers(len(good), size=20), *rng.integers(-1200, 200, size=60)]
    flipped = [good[:at] + bytes([good[at] ^ 0x10]) + good[at:][1:] for at in places]
    refused = 0
    for data in [b"", good[:100], good[:-1], good[: len(good) // 2], *flipped]:
        path.write_bytes(data)
        try:
            saved = FolderStore(folder, given, "pixel-mpf", True).load(1)
        except mpf.InputError as error:
            refused += f"{path} is damaged" in str(error)
        else:
            assert saved.record == right.record
            assert all(np.array_equal(saved.read(name), arrays[name]) for name in arrays)
    assert refused >= 24


def rewrite(path, name, write):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in members.items():
            with archive.open(member, "w") as file:
                write(file, data) if member == name else file.write(data)


def test_a_pickle_in_a_checkpoint_is_never_loaded(scans, folder):
    objects = np.array([{}], object)
    rewrite(folder / "checkpoint-1.npz", "estimate.npy", lambda file, _: np.save(file, objects))
    with pytest.raises(mpf.InputError, match=r"damaged.*pickle"):
        mpf.reconstruct(scans, **RUN, checkpoints=folder, resume=True)


def test_a_later_format_is_refused(scans, folder):
    def later(file, data):
        file.write(json.dumps({"format": 2}).encode())

    rewrite(folder / "checkpoint-1.npz", "record.json", later)
    with pytest.raises(mpf.InputError, match="later release"):
        mpf.reconstruct(scans, **RUN, checkpoints=folder, resume=True)


@pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")
@pytest.mark.parametrize(("method", "below"), [("mpf", ""), ("auto", "auto")])
def test_a_stored_checkpoint_of_format_1_still_resumes(tmp_path, method, below):
    shutil.copy(path := stored.FOLDER / below / "checkpoint-1.npz", tmp_path)
    scans, run = stored.scans(), stored.RUN | {"method": method}
    resumed = mpf.reconstruct(scans, **run, checkpoints=tmp_path, resume=True)
    assert resumed.method == "mpf"
    with zipfile.ZipFile(path) as archive:
        record = json.loads(archive.read("record.json"))
    assert resumed.history[:2] == record["history"]
    assert len(resumed.history) == stored.RUN["iterations"]
    assert resumed.settings["fingerprint"] == digest(record["fingerprint"])
    fresh = mpf.reconstruct(scans, **stored.RUN).volume
    assert np.linalg.norm(resumed.volume - fresh) < 0.1 * np.linalg.norm(fresh)


def test_another_release_goes_on_from_the_volumes(scans, unbroken, folder, monkeypatch):
    monkeypatch.setattr(mpf, "__version__", "99.0")
    with pytest.warns(mpf.DataWarning, match="another release"):
        result = mpf.reconstruct(scans, **RUN, checkpoints=folder, resume=True)
    assert len(result.history) == 6
    assert np.linalg.norm(result.volume - unbroken.volume) < 0.02 * np.linalg.norm(unbroken.volume)


def test_a_full_disk_is_told_and_leaves_the_last_checkpoint_good(
    scans, unbroken, folder, every_iteration
):
    good, limits = (
        (folder / "checkpoint-1.npz").read_bytes(),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) // 2, limits[1]))
    try:
        with pytest.raises(mpf.DeviceError, match=r"could not be written.*still good"):
            mpf.reconstruct(scans, **RUN, checkpoints=folder, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.read_bytes() for path in folder.iterdir()] == [good]
    result = mpf.reconstruct(scans, **RUN, checkpoints=folder, resume=True)
    np.testing.assert_array_equal(result.volume, unbroken.volume)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("times", [1, 2])
def test_one_signal_stops_at_a_checkpoint_and_two_at_once(
    scans, tmp_path, monkeypatch, number, times
):
    monkeypatch.setattr(loop, "CHECKPOINT_SHARE", 0)
    calls = []

    def denoiser(volume, sigma):
        calls.append(sigma)
        for _ in range(times * (len(calls) == 2)):
            signal.raise_signal(number)
        return volume

    def handler(*_):
        raise StopError

    before = signal.signal(number, handler)
    try:
        with pytest.raises(StopError):
            mpf.reconstruct(scans, **RUN, denoiser=denoiser, checkpoints=tmp_path)
    finally:
        assert signal.signal(number, before) is handler
    assert len(calls) == 2
    assert saved_iterations(tmp_path) == 2 if times == 1 else not list(tmp_path.iterdir())
