"""What a run was given, in a form that tells one run from another and names the difference."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np

from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.backends.selection import place_like
from mpf_gpu.core import Array, Grid, Scan
from mpf_gpu.core.options import Options

Fingerprint = dict[str, str]
"""A digest for each thing that was given, by its name in words. What was left out has none, so
that a setting that a later release adds changes no fingerprint."""

_PIECE_ELEMENTS = 1 << 20


def fingerprint(scans: Sequence[Scan], grid: Grid | None, options: Options) -> Fingerprint:
    """Digest all that decides the result. Names, the device and the memory do not."""
    settings = options.settings.plain() | vars(options.corrections)
    given: dict[str, object] = {f"the setting {name}": value for name, value in settings.items()}
    given["the grid"] = grid and asdict(grid)
    for k, scan in enumerate(scans, start=1):
        geometry = {name: value for name, value in vars(scan.geometry).items() if value is not None}
        pose = scan.pose and [scan.pose.rotation, scan.pose.translation_mm]
        given |= {
            f"scan {k}'s projections": array_digest(scan.projections),
            f"scan {k}'s weights": None if scan.weights is None else array_digest(scan.weights),
            f"scan {k}'s geometry": [geometry, sorted(scan.hints)],
            f"scan {k}'s pose": pose,
        }
    return {name: digest(value) for name, value in given.items() if value is not None}


def differences(one: Mapping[str, str], other: Mapping[str, str]) -> list[str]:
    """Return the names of what the two do not share."""
    return [name for name in {**one, **other} if one.get(name) != other.get(name)]


def digest(value: object) -> str:
    """Return a digest of plain values and small arrays."""
    text = json.dumps(value, sort_keys=True, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def array_digest(array: Array) -> str:
    """Return a digest of every value of a 3D array, on any device."""
    total, host = hashlib.sha256(repr(tuple(array.shape)).encode()), np.empty(0)
    for piece in even_slices(len(array), _PIECE_ELEMENTS // array[0].size):
        total.update(np.ascontiguousarray(place_like(array[piece], host), "<f4").data)
    return total.hexdigest()[:32]
