"""Settings of the site that `make docs` builds. Its source folder is the root of the checkout."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import mpf_gpu

project = html_title = "mpf-gpu"
author = copyright = "the mpf-gpu contributors"
release = mpf_gpu.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    *("README.md", "CONTRIBUTING.md"),
    *("docs", "docs/*.md", "examples", "examples/*.md"),
    *("benchmarks", "benchmarks/yardstick", "benchmarks/yardstick/*.md"),
]
myst_heading_anchors = 4
html_theme = "furo"
# Flags such as --method must stay as they are typed.
smartquotes = False

# A name in backticks links to its entry, if it has one.
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
# Spelt out, NumPy's types fill a screen. The docstrings give shapes and units instead.
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_use_ivar = True


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the site's contents from the README's tables of pages, so that there is one list."""
    if name != root_doc:
        return
    tables = source[0].partition("\n## Docs\n")[2].partition("\n## ")[0]
    for caption, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\|.*\n)+)", tables, re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\((\S+?\.md)\)", rows))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Serve the README as the site's front page."""
    if not error and app.builder.name == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
