"""The method's symbols: what a caller set, and what was worked out for the rest."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

from mpf_gpu.core.arrays import Array
from mpf_gpu.core.checks import freeze
from mpf_gpu.core.errors import InputError

METHODS = ("auto", "fdk", "pnp", "average", "pixel-average", "mpf", "pixel-mpf", "ray-mpf")
DENOISERS = ("bm4d", "bm4d-tampere")

Denoiser = str | Callable[[Array, float], Array]


@dataclass(frozen=True)
class Settings:
    """`None` stands for a value that the data will give. `reconstruct` explains each."""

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
        _check_choice("method", self.method, METHODS)
        if not callable(self.denoiser):
            _check_choice("denoiser", self.denoiser, DENOISERS)
        for name in ("iterations", "inner_iterations"):
            self._check(name, int, lambda n: n >= 1, "a whole number, 1 or more")
        for name in ("sigma", "tau_metal", "tau_object", "epsilon"):
            self._check(name, float, lambda x: x > 0, "a number above zero")
        for name in ("tolerance", "denoiser_sigma", "alpha", "beta"):
            self._check(name, float, lambda x: x >= 0, "a number, zero or more")
        self._check("rho", float, lambda x: 0 < x < 1, "a number between 0 and 1")

    def with_defaults(self, **defaults: float) -> "Settings":
        """These settings, with each of `defaults` where none was set."""
        unset: dict[str, Any] = {k: v for k, v in defaults.items() if getattr(self, k) is None}
        return replace(self, **unset)

    def number(self, name: str) -> float:
        """A setting that has its value by now."""
        return float(getattr(self, name))

    def plain(self) -> dict[str, Any]:
        """The settings that have a value, as JSON can hold them."""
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


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        near = get_close_matches(str(value).lower(), choices, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{hint}")
