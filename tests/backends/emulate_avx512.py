"""Run the kernels' tests at AVX-512's width on a processor that lacks it, under the sanitizers.

    python -m tests.backends.emulate_avx512 [BUILD_FOLDER]

The portable path is built with 16 lanes, so all but the few intrinsics in simd.h is executed.
It needs Linux, GCC, CMake and nanobind, and takes a few minutes.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FLAGS = "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all -Wno-psabi"
RUN_TESTS = """
import sys, _cpu, pytest
import mpf_gpu.backends
mpf_gpu.backends._cpu = sys.modules["mpf_gpu.backends._cpu"] = _cpu
sys.exit(pytest.main(["-qs", "tests/backends", "-k", "portable"]))
"""


def main(build):
    def output(*command):
        return subprocess.check_output(command, text=True).strip()

    options = (f"-DPython_EXECUTABLE={sys.executable}", f"-DCMAKE_CXX_FLAGS_RELEASE={FLAGS}")
    output("cmake", "-S", ROOT, "-B", build, "-DMPF_PORTABLE_LANES=16", *options)
    output("cmake", "--build", build)
    runtimes = (
        output("g++", f"-print-file-name={name}") for name in ("libasan.so", "libstdc++.so")
    )
    environment = os.environ | {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": str(build),
    }
    return subprocess.call([sys.executable, "-c", RUN_TESTS], cwd=ROOT, env=environment)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if sys.argv[1:] else ROOT / "build" / "emulated").resolve()))
