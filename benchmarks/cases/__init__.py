"""Each module here has `CASES`: names, and functions from `Options` to a `Contest`."""

import importlib
import pkgutil
from collections.abc import Callable

from benchmarks.contest import Contest, Options


def all_cases() -> dict[str, Callable[[Options], Contest]]:
    """The cases of every module."""
    modules = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    return {k: v for name in modules for k, v in importlib.import_module(name).CASES.items()}
