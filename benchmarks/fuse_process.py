"""Run `mpf-gpu fuse` as a user would, and measure the whole process."""

import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass

_UNITS = {"MB": 1e6, "GB": 1e9}


@dataclass(frozen=True)
class Run:
    """What a run printed, its peak resident bytes, and its times in seconds."""

    output: str
    peak: int
    wall: float
    cpu: float

    @property
    def planned(self) -> float:
        """The plan's host memory, in bytes."""
        number, unit = re.search(r"Host memory +about ([\d.]+) (\w+)", self.output).groups()
        return float(number) * _UNITS[unit]


def start(*arguments: object) -> subprocess.Popen:
    """Start `mpf-gpu fuse` with these arguments."""
    command = [sys.executable, "-m", "mpf_gpu", "fuse", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def fuse(*arguments: object, echo: bool = False) -> Run:
    """Run it to its end."""
    began, output = time.perf_counter(), ""
    with start(*arguments) as process:
        for line in process.stdout:
            output += line
            if echo:
                print(line, end="", flush=True)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"The run failed:\n{output}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(output, peak, time.perf_counter() - began, usage.ru_utime + usage.ru_stime)
