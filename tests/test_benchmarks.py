"""The harness runs and reports. No test here asserts a speed."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.__main__ import main
from benchmarks.contest import Contest
from benchmarks.machine import examine
from benchmarks.timing import measure
from mpf_gpu.backends import select_backend


def test_the_table_and_the_json_hold_the_cases_asked_for(tmp_path, capsys):
    main(
        ["resample-*", "cg-step", "--size", "16", "--repeats", "2", "--json", str(tmp_path / "out")]
    )
    cases = json.loads((tmp_path / "out").read_text())["cases"]
    assert set(cases) == {"resample-cubic", "resample-linear", "cg-step"}
    cubic = cases["resample-cubic"]
    assert cubic["quality"]["correlation"] > 0.99
    assert "| resample-cubic " in capsys.readouterr().out


def test_an_unknown_case_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["forwards"])
    assert "Choose from" in capsys.readouterr().err


def test_the_sides_take_turns_and_a_missing_peer_is_noted():
    backend, calls = select_backend("cpu"), []
    machine = examine(backend, 16)
    contest = Contest(
        "", lambda: calls.append("ours"), "them", lambda: lambda: calls.append("peer")
    )
    measure(contest, backend, machine, 2, np.inf)
    assert calls == ["ours", "peer"] * 3
    row = measure(replace(contest, make_peer=lambda: __import__("absent")), backend, machine, 0, 1)
    assert row["ratio"] is None
    assert "not installed" in row["note"]


def test_a_ratio_above_one_means_that_ours_is_faster():
    backend = select_backend("cpu")
    contest = Contest("", lambda: None, "them", lambda: lambda: sum(range(10**6)))
    assert measure(contest, backend, examine(backend, 16), 3, np.inf)["ratio"] > 1


def test_memory_is_seen():
    backend = select_backend("cpu")
    row = measure(
        Contest("", lambda: np.ones(10**8, np.uint8)), backend, examine(backend, 16), 0, 1
    )
    assert row["ours"]["peak_bytes"] > 5e7
