"""The reference parts on the ideal scanner, each simulated once and kept."""

import os
import tempfile
from pathlib import Path

from benchmarks import yardstick
from benchmarks.yardstick import score

__all__ = ["PARTS", "case", "score"]

PARTS = tuple(yardstick.PARTS)
_VARIANTS = {"": {}, "askew": {"askew": True}, "nometal": {"metal": False}}


def case(part: str, variant: str = "", binning: int = 8) -> Path:
    """Return the folder of a part, which is "askew" or has "nometal". MPF_GPU_CASES keeps them."""
    root = Path(os.environ.get("MPF_GPU_CASES") or Path(tempfile.gettempdir(), "mpf-gpu-cases"))
    folder = root / "".join([part, str(binning) * (binning != 8), f"-{variant}" * bool(variant)])
    if not (folder / "truth.npz").exists():
        yardstick.write_ideal_case(part, folder, binning, **_VARIANTS[variant])
    return folder
