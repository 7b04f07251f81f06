"""What has been public stays public. interface.json lists it, and may only grow.

After adding a name, an argument or a flag: python -m tests.test_interface > tests/interface.json
"""

import dataclasses
import inspect
import json
import subprocess
import sys
from pathlib import Path

import typer

import mpf_gpu as mpf
from mpf_gpu.cli.main import app
from mpf_gpu.core.options import DENOISERS
from mpf_gpu.methods.table import METHODS

ROOT = Path(__file__).parents[1]


def arguments(name, function):
    """An argument that may be given by position is listed with its place."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        by_position = argument.kind != argument.KEYWORD_ONLY
        yield f"{name}({argument.name})" + (f" at {place}" if by_position else "")


def python_interface():
    for name in mpf.__all__:
        value = getattr(mpf, name)
        yield name
        if not inspect.isclass(value):
            yield from arguments(name, value)
        elif not issubclass(value, Exception):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            members = {field.name for field in fields} | set(vars(value))
            yield from (f"{name}.{member}" for member in members if not member.startswith("_"))
            if name not in ("Advice", "Result"):  # Only the library makes these.
                yield from arguments(name, value)
    yield from (f"method {method}" for method in ("auto", *METHODS))
    yield from (f"denoiser {denoiser}" for denoiser in DENOISERS)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield name, ""
        yield from ((name, flag) for p in command.params for flag in p.opts if flag[0] == "-")


def interface():
    return sorted([*python_interface(), *(f"mpf-gpu {c} {flag}".strip() for c, flag in flags())])


def test_nothing_public_has_gone_or_moved():
    promised = json.loads((ROOT / "tests/interface.json").read_text())
    assert set(promised) - set(interface()) == set()


def test_every_flag_is_in_the_manual_with_its_command():
    rows = [line.split(" | ") for line in (ROOT / "docs/command-line.md").read_text().splitlines()]
    for command, flag in flags():
        told = (f"`{flag}" in row[0] and f"`{command}`" in row[1] for row in rows if len(row) == 3)
        assert not flag or any(told), (command, flag)


def test_the_command_starts_without_the_numerical_libraries():
    code = "import sys, mpf_gpu.cli.main; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    print(json.dumps(interface(), indent=0))
