"""What the distributions hold. `make install-check` goes further: it compiles and installs them."""

import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def build(kind, source, folder, *settings):
    call = (
        f"import sys, scikit_build_core.build as b; b.build_{kind}(sys.argv[1], dict({settings}))"
    )
    subprocess.run([sys.executable, "-c", call, folder], cwd=source, check=True)
    return next(folder.iterdir())


def files(*patterns):
    found = (path for pattern in patterns for path in ROOT.glob(pattern))
    return {path.relative_to(ROOT).as_posix() for path in found}


def test_the_sdist_holds_all_that_a_wheel_is_built_from(tmp_path):
    pytest.importorskip("scikit_build_core")
    with tarfile.open(build("sdist", ROOT, tmp_path / "sdist")) as sdist:
        held = {name.partition("/")[2] for name in sdist.getnames()}
    package = files(
        "mpf_gpu/**/*.py", "mpf_gpu/**/*.pyi", "mpf_gpu/py.typed", "mpf_gpu/report/assets/*"
    )
    assert package | files("kernels/*/*", "CMakeLists.txt", "LICENSE", "README.md") <= held
    assert not [name for name in held if name.endswith(".so") or name.startswith(".venv")]

    uncompiled = build(
        "wheel", ROOT, tmp_path / "wheel", ("wheel.cmake", "false"), ("wheel.py-api", "py3")
    )
    with zipfile.ZipFile(uncompiled) as wheel:
        assert package <= set(wheel.namelist())
