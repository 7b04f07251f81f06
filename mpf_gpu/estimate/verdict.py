"""What is known of a pose."""

from dataclasses import dataclass
from typing import Literal

from mpf_gpu.geometry import Pose


@dataclass(frozen=True)
class Verdict:
    """How a scan's pose was come by, and how far to trust it.

    Attributes:
        status: "reference" for the scan that sets the frame, "given" for a pose that was kept,
            "refined" from a hint, "found" with no hint, or "ambiguous" where another fits as well.
        message: The same in plain words.
        fit: From 0 to 1, how well the scan agrees with the reference; `None` if not measured.
        alternatives: The other poses that fit as well.
    """

    status: Literal["reference", "given", "refined", "found", "ambiguous"]
    message: str
    fit: float | None = None
    alternatives: tuple[Pose, ...] = ()
