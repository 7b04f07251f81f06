"""Time each case beside its peer, and print the ratios."""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from fnmatch import fnmatch
from pathlib import Path

from benchmarks.cases import all_cases
from benchmarks.contest import Options, Unavailable
from benchmarks.machine import examine
from benchmarks.table import render
from benchmarks.timing import measure
from mpf_gpu import DeviceError, InputError
from mpf_gpu.backends import select_backend

_TARGET_SIZE = 256


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the cases that the arguments name."""
    cases = all_cases()
    parser = _parser(list(cases))
    asked = parser.parse_args(arguments)
    for pattern in asked.cases:
        if not any(fnmatch(name, pattern) for name in cases):
            parser.error(f"no case is called {pattern!r}. Choose from: {', '.join(cases)}")
    if asked.size < 16 or asked.repeats < 0:
        parser.error("--size must be at least 16, and --repeats at least 0")
    if asked.json and not asked.json.parent.is_dir():
        parser.error(f"the folder {asked.json.parent} does not exist")
    try:
        backend = select_backend(asked.device)
    except (DeviceError, InputError) as error:
        parser.error(str(error))

    machine, rows = examine(backend, asked.size), {}
    for name in cases:
        if not any(fnmatch(name, pattern) for pattern in asked.cases or ["*"]):
            continue
        print(f"Timing {name}", file=sys.stderr)
        try:
            with backend.active():
                contest = cases[name](Options(backend, asked.size))
                rows[name] = measure(contest, backend, machine, asked.repeats, asked.budget)
                del contest
        except Unavailable as error:
            rows[name] = {"note": f"skipped: {error}"}
        if asked.size != _TARGET_SIZE or backend.name != "cpu":
            rows[name]["target"] = None
    print(render(machine, rows))
    results = {"format": 1, "machine": asdict(machine), "size": asked.size, "cases": rows}
    if asked.json:
        asked.json.write_text(json.dumps(results, indent=2, default=float) + "\n")


def _parser(names: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help=f"names or patterns, by default all: {', '.join(names)}")
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add("--size", type=int, default=_TARGET_SIZE, help="the volume's side; targets are for 256")
    add("--repeats", type=int, default=5, help="timed runs of each side, after one to warm up")
    add("--budget", type=float, default=30, help="seconds after which a side is not run again")
    add("--json", type=Path, metavar="FILE", help="write the results there too")
    return parser


if __name__ == "__main__":
    main()
