"""The count in air, for scans that come with no flat."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def coarse(view: NDArray[Any]) -> NDArray[np.float32]:
    """A small copy of a view."""
    step = max(1, min(view.shape) // 100)
    return view[::step, ::step].astype(np.float32)


def air_level(views: NDArray[np.float32], name: str) -> float:
    """The count in air, from `coarse` copies of views all round the part."""
    return float(np.nanmedian(views[views > 0.85 * np.nanquantile(views, 0.99)]))
