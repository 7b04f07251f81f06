"""Give each unknown of a round its steps and its prior."""

from dataclasses import dataclass

from mpf_gpu.backends import Backend
from mpf_gpu.methods.poly_mpf.channel import Channel, Curvature
from mpf_gpu.methods.poly_mpf.fields import HIGH, LOW, Estimate, Region, Split
from mpf_gpu.methods.poly_mpf.tuning import Tuning


@dataclass(frozen=True, eq=False)
class Unknowns:
    """What a round solves for: the two channels of `parts`, and any exteriors, by name."""

    parts: Split
    starts: Estimate
    regions: dict[str, Region]


def make_channels(
    backend: Backend,
    unknowns: Unknowns,
    curvatures: dict[str, Curvature],
    tuning: Tuning,
    scale: float,
    adaptation: float,
) -> dict[str, Channel]:
    """Return a channel for each unknown, with its prior's weight times `scale`.

    `curvatures` is emptied as they are made, so that the two are never held whole at once.
    """
    parts, channels = unknowns.parts, {}
    for name, region in unknowns.regions.items():
        start, curvature = unknowns.starts[name], curvatures.pop(name)
        typical, strength = region.mask, tuning.strength
        if name == LOW:
            typical = (start.values > parts.matrix_mu / 2) & ~parts.shared
        elif name == HIGH:
            typical, strength = start.values > parts.matrix_mu, tuning.metal_strength
        channel = Channel(backend, start, region, curvature, typical, scale * strength, tuning)
        if name == LOW:
            # Where both channels move at once, their steps add up.
            channel.slow_down(0.5, parts.shared)
            channel.shape_prior(curvature.mean, adaptation, parts.shared)
        elif name == HIGH:
            channel.hold_rim()
        else:
            # An exterior is wider than the views were chosen for, and may overlap the part.
            channel.slow_down(0.5)
        channels[name] = channel
    return channels
