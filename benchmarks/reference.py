"""The reference parts on the ideal scanner, each simulated once and kept."""

import os
import tempfile
from pathlib import Path

from benchmarks import yardstick
from benchmarks.yardstick import score

__all__ = ["PARTS", "case", "score"]

PARTS = tuple(yardstick.PARTS)


def case(part: str) -> Path:
    """Return the folder of a part. MPF_GPU_CASES keeps them."""
    root = Path(os.environ.get("MPF_GPU_CASES") or Path(tempfile.gettempdir(), "mpf-gpu-cases"))
    if not (root / part / "truth.npz").exists():
        yardstick.write_ideal_case(part, root / part)
    return root / part
