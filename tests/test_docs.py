"""The docs' examples run, and their links lead somewhere.

A page's Python blocks run in order, beside a small `job.toml`, and may use the names of
`given_names`. `<!-- not run: why -->` on the line before a block leaves it out.
"""

import re
from pathlib import Path

import numpy as np
import pytest

import mpf_gpu as mpf
from mpf_gpu import simulate as sim
from mpf_gpu.simulate.demo import FLANGE
from tests.jobs import write_job

ROOT = Path(__file__).parents[1]
OUTSIDE_DOCS = ("CONTRIBUTING.md", "examples/README.md", "benchmarks/yardstick/README.md")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *(ROOT / p for p in OUTSIDE_DOCS)]
BLOCK = re.compile(r"^(<!-- not run: .+ -->\s*)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)


def examples(page):
    """Each keeps its line numbers, so that a traceback points into the page."""
    text = page.read_text()
    return [
        compile("\n" * text.count("\n", 0, block.start(3)) + block[3], page, "exec")
        for block in BLOCK.finditer(text)
        if block[2] == "python" and not block[1]
    ]


def given_names(job):
    scans, grid = mpf.load_job(job).scans, sim.fitting_grid(FLANGE, 32)
    return {
        "mpf": mpf,
        "np": np,
        "scans": scans,
        "scan": scans[0],
        "geometry": scans[0].geometry,
        "grid": grid,
        "volume": sim.truth(FLANGE, grid).attenuation,
    }


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore::mpf_gpu.DataWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = given_names(write_job(tmp_path))
    for example in examples(page):
        exec(example, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_leads_to_every_page():
    readme, *pages = PAGES
    paths = [page.relative_to(ROOT).as_posix() for page in pages]
    assert [path for path in paths if f"({path})" not in prose(readme)] == []
