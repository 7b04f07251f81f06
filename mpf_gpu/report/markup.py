"""The templates, and how values and pictures go into them."""

import base64
import zlib
from collections.abc import Iterator
from typing import Any

import jinja2
import numpy as np

from mpf_gpu.core import Array
from mpf_gpu.report.stacks import Stack


def template(name: str) -> jinja2.Template:
    """Return a template of assets/, in which every value is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(shown=_shown, deflated=_deflated, base64=_base64)
    return environment.get_template(name)


def fraction_codes(values: Array) -> Array:
    """Return values from 0 to 1 as bytes."""
    return (np.clip(np.nan_to_num(values), 0, 1) * 255 + 0.5).astype(np.uint8)


def placed(stack: Stack) -> dict[str, Any]:
    """Return where a stack's samples lie, for the page's script."""
    return {"shape": stack.samples.shape, "first_mm": stack.first_mm, "step_mm": stack.step_mm}


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _deflated(codes: Array) -> Iterator[str]:
    """Yield bytes deflated, in pieces of base64, so that the page is never whole in memory."""
    packed, piece = zlib.compress(codes.data, 1), 3 << 16
    for start in range(0, len(packed), piece):
        yield _base64(packed[start : start + piece])


def _shown(value: Any, form: str = ".4g") -> str:
    """Format a plain value of the record for a reader."""
    match value:
        case None | [] | "":
            return "none"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:z{form}}" if np.isfinite(value) else "none"
        case dict():
            return ", ".join(f"{key} {_shown(item, form)}" for key, item in value.items())
        case list():
            between = "; " if isinstance(value[0], list | dict) else ", "
            return between.join(_shown(item, form) for item in value)
    return str(value)
