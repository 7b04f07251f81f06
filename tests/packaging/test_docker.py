import runpy
from pathlib import Path

from packaging.utils import canonicalize_name

DOCKER = Path(__file__).parents[2] / "docker"


def test_the_images_pin_every_dependency_to_a_version_that_it_allows():
    lines = (DOCKER / "constraints.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    for wanted in runpy.run_path(str(DOCKER / "lock.py"))["direct_requirements"]():
        version = pins.get(canonicalize_name(wanted.name))
        assert version, f"{wanted.name} is not pinned. Run docker/lock.py."
        assert version in wanted.specifier
