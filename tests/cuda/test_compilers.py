"""Every kernel under NVIDIA's real compilers, and under the host's sanitizers."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FILES = sorted(path.name for path in (ROOT / "kernels" / "cuda").glob("*.cu"))


@pytest.mark.parametrize("arch", [70, 80, 86, 90, 120])
@pytest.mark.parametrize("file", FILES)
def test_nvrtc_compiles_it_with_no_spills(file, arch, monkeypatch):
    cupy = pytest.importorskip("cupy")
    from cupy.cuda import nvrtc

    from mpf_gpu.backends.cuda import launch

    class Module:
        """`RawModule` asks the GPU for its architecture. The rest is as it does it."""

        def __init__(self, code, options):
            self.program = nvrtc.createProgram(code, file, (), ())
            self.options = (*options, "-ftz=true", "--device-as-default-execution-space")
            # An answer from NVRTC's cache would come with no report from ptxas.
            self.options += ("--no-cache",) * (nvrtc.getVersion() >= (12, 9))

        def compile(self):
            try:
                nvrtc.compileProgram(
                    self.program, (*self.options, f"-arch=sm_{arch}", "-Xptxas=-v")
                )
            except nvrtc.NVRTCError:
                pytest.fail(nvrtc.getProgramLog(self.program))

    monkeypatch.setattr(cupy, "RawModule", Module)
    program = launch.compiled.__wrapped__(file, 0).program
    log, cubin = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    nvrtc.destroyProgram(program)
    assert cubin.startswith(b"\x7fELF")
    assert set(re.findall(r"entry function '(\w+)'", log)) == set(launch.declarations(file))
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}, log
    assert not re.search(r"\(\d+\): warning", log), log


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("file", FILES)
def test_nvcc_compiles_it_alone(file, tmp_path):
    command = ["nvcc", "-ptx", "-Werror=all-warnings", "-o", tmp_path / "kernel.ptx", file]
    done = subprocess.run(command, cwd=ROOT / "kernels" / "cuda", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def sanitized(*arguments):
    """Run Python with the sanitizers' libraries loaded, which makes the host runner use them."""
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(Path(library).is_absolute() for library in libraries):
        pytest.skip("g++ has no AddressSanitizer here")
    settings = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | settings | {"PYTEST_ADDOPTS": ""},
        capture_output=True,
        text=True,
    )


@pytest.mark.usefixtures("kernel_cache")
def test_the_kernels_pass_under_the_sanitizers():
    done = sanitized("-m", "pytest", "-qsx", "-m", "kernels", "tests/cuda")
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[:3000]


def test_the_sanitizers_catch_a_write_past_the_end(kernel_cache):
    script = """if True:
        import pathlib, runpy, sys, numpy
        host = runpy.run_path("tests/cuda/standins/host.py")
        source = "__global__ void fill(float* x) { x[threadIdx.x] = 1; }"
        kernels = host["host_kernels"](source, pathlib.Path(sys.argv[1]))
        kernels["fill"]((1,), (32,), (numpy.zeros(31, "f4"),))
    """
    assert "heap-buffer-overflow" in sanitized("-c", script, kernel_cache).stderr
