"""The history, laid out as a chart on a logarithmic scale."""

import math
from collections.abc import Sequence
from typing import Any

CURVES = ("residual", "change")


def chart(history: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """Return curves and ticks as fractions of the chart's size; `None` with nothing to draw."""
    curves = {
        name: [(step["iteration"], math.log10(step[name])) for step in history if step.get(name)]
        for name in CURVES
    }
    logs = [log for points in curves.values() for _, log in points]
    if not logs:
        return None
    low, high = math.floor(min(logs)), math.floor(max(logs)) + 1
    first, last = (int(history[k]["iteration"]) for k in (0, -1))

    ticks = [n * 10.0**k for k in range(low, high) for n in ((1, 2, 5) if high - low < 3 else (1,))]

    def across(iteration: float) -> float:
        return (iteration - first) / max(last - first, 1)

    def down(log: float) -> float:
        return (high - log) / (high - low)

    return {
        "curves": {
            name: [(across(iteration), down(log)) for iteration, log in points]
            for name, points in curves.items()
        },
        "columns": [(across(k), k) for k in range(first, last + 1, (last - first) // 12 + 1)],
        "rows": [(down(math.log10(tick)), f"{tick:g}") for tick in (*ticks, 10.0**high)],
    }
