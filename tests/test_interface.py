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
    """An argument that may be given by position is listed with its place, and a default too."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        by_position = argument.kind != argument.KEYWORD_ONLY
        yield f"{name}({argument.name})" + (f" at {place}" if by_position else "")
        if (default := argument.default) is not argument.empty:
            yield f"{name}({argument.name}) = {shown(default)}"


def shown(default):
    if isinstance(default, Path):
        return repr(str(default))
    return default.__name__ if inspect.isfunction(default) else repr(default)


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
            if name not in ("Advice", "Defects", "Result"):  # Only the library makes these.
                yield from arguments(name, value)
    yield from (f"method {method}" for method in ("auto", *METHODS))
    yield from (f"denoiser {denoiser}" for denoiser in DENOISERS)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield name, ""
        yield from ((name, flag) for p in command.params for flag in p.opts if flag[0] == "-")


def command_interface():
    yield from (f"mpf-gpu {command} {flag}".strip() for command, flag in flags())
    for name, command in typer.main.get_command(app).commands.items():
        for flag in command.params:
            if flag.opts[0][0] == "-" and not flag.required:
                yield f"mpf-gpu {name} {flag.opts[0]} = {shown(flag.default)}"


def interface():
    return sorted([*python_interface(), *command_interface()])


def test_nothing_public_has_gone_moved_or_changed_its_default():
    promised = json.loads((ROOT / "tests/interface.json").read_text())
    assert set(promised) - set(interface()) == set()


def test_nothing_is_public_by_accident():
    promised = json.loads((ROOT / "tests/interface.json").read_text())
    assert set(interface()) - set(promised) == set(), "see the top of this file"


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
