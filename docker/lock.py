"""Write constraints.txt: the installed version of every package that the images need.

Run it with the Python of an environment on Linux in which the tests pass:

    .venv/bin/python docker/lock.py
"""

import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

FOLDER = Path(__file__).parent


def direct_requirements() -> list[Requirement]:
    """Return those of the package and of its extras `cuda` and `dask`."""
    project = tomllib.loads((FOLDER.parent / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    return [Requirement(text) for text in project["dependencies"] + extras["cuda"] + extras["dask"]]


def installed_versions() -> dict[str, str]:
    """Return the version of each of those, and of all that they need in turn."""
    waiting, seen = direct_requirements(), set()
    while waiting:
        wanted = waiting.pop()
        name = canonicalize_name(wanted.name)
        for extra in {"", *wanted.extras}:
            if (name, extra) not in seen:
                seen.add((name, extra))
                needs = map(Requirement, metadata.requires(name) or ())
                waiting += [r for r in needs if not r.marker or r.marker.evaluate({"extra": extra})]
    return {name: metadata.version(name) for name, _ in sorted(seen)}


if __name__ == "__main__":
    pins = [f"{name}=={version}\n" for name, version in installed_versions().items()]
    (FOLDER / "constraints.txt").write_text("".join(["# Written by lock.py.\n", *pins]), "utf-8")
