import numpy as np
import pytest

from mpf_gpu.io.readers.angles import read_angles
from tests.io.scans import SAVINGS, close, refusal

ANGLES = [0, 1.5, 3, -4.25]


@pytest.mark.parametrize(
    "text",
    [
        "0\n1.5\n3\n-4.25",
        "0 1.5 3 -4.25",
        "0,1.5,3,-4.25",
        "[0, 1.5, 3, -4.25]",
        "0;1,5;3;-4,25",
        "0\n1,5\n3\n-4,25\n",
        '"0"\n"1,5"\n"3"\n"-4,25"\n',
        "0°\n1.5°\n3 deg\n-4.25°",
        "# by the encoder\n0e0 # first\n+1.5\n3.\n-4.25",
        "Scan of 3 May 2024\n\nWinkel\n0\n1.5\n\n3\n-4.25\n;;\n",
        "1\t0\n2\t1.5\n3\t3\n4\t-4.25",
        "view,angle\n0,0\n1,1.5\n2,3\n3,-4.25",
        "time;Angle (deg);kV\n7;0;90\n8;1,5;90\n9;3;90\n9,5;-4,25;90",
        "```\n0\n1.5\n3\n-4.25\n```",
        "List of angles\n0\n1,5\n3\n-4,25",
        "Angle (deg) View\n0 1\n1.5 2\n3 3\n-4.25 4",
        "when,angle,note\n1 May,0,first\n1 May,1.5\n2 May,3,\n2 May,-4.25,at last",
        "0 a0.tif\n1.5 a1.tif\n3 a2.tif\n-4.25 a3.tif",
    ],
)
def test_lists_as_people_write_them(tmp_path, text):
    for save in SAVINGS.values():
        (tmp_path / "a.txt").write_bytes(save(text))
        close(read_angles(tmp_path / "a.txt"), ANGLES, 0)


@pytest.mark.parametrize(
    ("text", "angles"),
    [
        ("s,angle\n5,0\n7,10", [0, 10]),
        ("0,0\n1,10\n2,20\n3,30", np.arange(4) * 10),
        ("0,0\n0,5\n1,0\n1,5", np.arange(4) / 2),
    ],
)
def test_a_comma_is_a_separator_only_under_a_title_or_after_a_count(tmp_path, text, angles):
    (tmp_path / "a.txt").write_text(text)
    close(read_angles(tmp_path / "a.txt"), angles, 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("angle\n", "no angles"),
        ("0\n1\ntwo\n3", "Line 3"),
        ("0\n1\nnan\n3", "Line 3"),
        ("0\n1 2\n3", "Line 2 has 2 numbers"),
        ("nan\n1\n2", "Line 1"),
        ("view,angle\n0,\n1,\n2,", "Line 2"),
        ("view\tangle\tkV\n0\t\t90\n1\t5\t90\n2\t9\t90", "Line 2"),
        ("view\tangle\n0\tn/a\n1\t5\n2\t9", "Line 2"),
        ("5 0\n7 1\n9 2", "2 columns"),
        ("angle (rad)\n0\n0.1", "radians"),
        ("0\n" * 200_001, "200000"),
    ],
    ids=lambda value: value[:20],
)
def test_a_list_that_is_unclear_is_refused(tmp_path, text, words):
    (tmp_path / "a.txt").write_text(text)
    refusal(tmp_path / "a.txt", "a.txt", words, load=read_angles)
