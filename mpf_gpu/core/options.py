"""Everything that a caller can choose about a run, checked once and frozen."""

import math
import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from typing import Any, TypeVar

from mpf_gpu.core.arrays import Array
from mpf_gpu.core.checks import freeze
from mpf_gpu.core.errors import InputError
from mpf_gpu.core.resources import Resources

DENOISERS = ("bm4d", "bm4d-tampere")

Denoiser = str | Callable[[Array, float], Array]
Values = TypeVar("Values")


@dataclass(frozen=True)
class Settings:
    """The method and its symbols, as the caller gave them. `reconstruct` explains each.

    `None` leaves a value to the method. The names are keys of result.json and of the fingerprint.
    """

    method: str = "auto"
    iterations: int | None = None
    tolerance: float | None = None
    inner_iterations: int | None = None
    sigma: float | None = None
    denoiser: Denoiser = "bm4d"
    denoiser_sigma: float | None = None
    alpha: float | None = None
    beta: float | None = None
    rho: float | None = None
    tau_metal: float | None = None
    tau_object: float | None = None
    epsilon: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.denoiser):
            check_choice("denoiser", self.denoiser, DENOISERS)
        for name in ("iterations", "inner_iterations"):
            self._check(name, int, lambda n: n >= 1, "a whole number, 1 or more")
        for name in ("sigma", "tau_metal", "tau_object", "epsilon"):
            self._check(name, float, lambda x: x > 0, "a number above zero")
        for name in ("tolerance", "denoiser_sigma", "alpha", "beta"):
            self._check(name, float, lambda x: x >= 0, "a number, zero or more")
        self._check("rho", float, lambda x: 0 < x < 1, "a number between 0 and 1")

    def given(self) -> dict[str, Any]:
        """Return the settings that the caller changed from their defaults, the method aside."""
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self)[1:])
        return {name: value for name, value, default in values if value != default}

    def override(self, defaults: Values) -> Values:
        """Return a method's dataclass of `defaults`, with the caller's values where given."""
        given = {name: value for name, value in self.given().items() if name in vars(defaults)}
        return replace(defaults, **given)  # type: ignore[type-var]

    def completed(self, *used: object) -> "Settings":
        """Return these settings with the values of the dataclasses that a method `used`."""
        return replace(self, **{k: v for values in used for k, v in vars(values).items()})

    def plain(self) -> dict[str, Any]:
        """Return the settings that have a value, as JSON can hold them."""
        name = getattr(self.denoiser, "__name__", type(self.denoiser).__name__)
        values = vars(self) | ({"denoiser": name} if callable(self.denoiser) else {})
        return {key: value for key, value in values.items() if value is not None}

    def _check(self, name: str, kind: type, allowed: Callable[[Any], bool], wanted: str) -> None:
        value = getattr(self, name)
        if value is None:
            return
        right_kind = isinstance(value, numbers.Integral if kind is int else numbers.Real)
        if isinstance(value, bool) or not (right_kind and math.isfinite(value) and allowed(value)):
            raise InputError(f"{name} must be {wanted}, not {value!r}.")
        freeze(self, **{name: kind(value)})


@dataclass(frozen=True)
class Corrections:
    """Which corrections to make to the scans.

    Each field that is not `None` enters the fingerprint, so a new one must default to `None`.
    """

    remove_rings: bool = True


@dataclass(frozen=True)
class Options:
    """All the choices of one run. `reconstruct` and the command each build it once."""

    settings: Settings = field(default_factory=Settings)
    corrections: Corrections = field(default_factory=Corrections)
    resources: Resources = field(default_factory=Resources)
    device: str = "auto"


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an `InputError` that suggests the nearest of `choices`, unless `value` is one."""
    if not isinstance(value, str) or value not in choices:
        near = get_close_matches(str(value).lower(), choices, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{hint}")
