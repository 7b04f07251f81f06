"""Install the last commit as users do, away from the checkout, and run the demo from each install.

    python tests/packaging/install_check.py [wheel] [sdist] [git]

Each route compiles the kernels and fills a new virtual environment, so this takes minutes.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ROUTES = ("wheel", "sdist", "git")

# Run by the installed Python, with the names of the checkout's CUDA files as its arguments.
FINDS_ITS_SOURCES = """
import sys
import mpf_gpu
from unittest.mock import Mock

sys.modules["cupy"] = Mock()  # Only the loader's search is tried, which needs no CuPy.
from mpf_gpu.backends.cuda import launch

assert mpf_gpu.__file__.startswith(sys.prefix), mpf_gpu.__file__
assert all("__global__" in launch.source(name) for name in sys.argv[1:])
"""


def run(*command, cwd):
    subprocess.run(command, cwd=cwd, check=True)


def environment(folder, *requirements):
    """The `bin` of a new virtual environment."""
    venv.create(folder, with_pip=True)
    run(folder / "bin/pip", "install", "--quiet", *requirements, cwd=folder)
    return folder / "bin"


def requirement(route, clone):
    if route == "git":
        return f"git+{clone.as_uri()}"
    work = clone.parent / route
    python = environment(work / "builder", "build") / "python"
    run(python, "-m", "build", f"--{route}", "--outdir", work / "dist", clone, cwd=work)
    return next((work / "dist").iterdir())


def check(route, clone):
    work = clone.parent / route
    installed = environment(work / "venv", requirement(route, clone))
    kernels = [path.name for path in clone.glob("kernels/cuda/*.cu")]
    assert kernels
    run(installed / "python", "-c", FINDS_ITS_SOURCES, *kernels, cwd=work)
    run(installed / "mpf-gpu", "doctor", cwd=work)
    run(installed / "mpf-gpu", "demo", cwd=work)
    for name in ("volume.tif", "result.json", "report.html", "before-after.png"):
        assert (work / "demo-out" / name).stat().st_size, name


def main(routes):
    if not set(routes) <= set(ROUTES):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        clone = Path(folder).resolve() / "clone"
        run("git", "clone", "--quiet", ROOT, clone, cwd=folder)
        for route in routes:
            check(route, clone)
            print(f"== {route}: passed", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ROUTES)
