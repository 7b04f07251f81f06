"""Find where a fixture of one pose touches the part."""

import math
from collections.abc import Sequence
from dataclasses import replace

from mpf_gpu.backends import Backend
from mpf_gpu.core import Array
from mpf_gpu.fusion.pixel_weights import weighted_sum
from mpf_gpu.fusion.scan_grid import Frame
from mpf_gpu.methods.layout import Layout
from mpf_gpu.operators.filters import grown


def with_fixtures(
    backend: Backend, layout: Layout, volumes: Sequence[Array], say: Array, host: float
) -> list[Frame]:
    """The frames, each alone with what it shows in the part's margin where the others show air.

    `volumes` are the scans' FDKs on the common grid, and `say` is their weights.
    """
    margin = grown(~layout.support, math.ceil(max(5, max(layout.common.shape) / 40)))
    total, frames = weighted_sum(volumes, say), list(layout.frames)
    for k, frame in enumerate(frames):
        if frame.private is None:
            continue
        rest = 1 - say[k]
        others = (total - say[k] * volumes[k]) / backend.xp.maximum(rest, 0.1)
        air = margin & (rest > 0.1) & (others < host / 2)
        foreign = grown(air & (volumes[k] - others > host / 2)) & air
        own = frame.to_own(backend, backend.asarray(foreign), 1) > 0.2
        frames[k] = replace(frame, private=frame.private | (own & frame.support), foreign=foreign)
    return frames
