"""The constants of `poly-mpf`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """None has a unit, so the same values serve any part, dose and resolution."""

    coarsest_voxels: int = 32
    """The part is at least this wide on the coarsest level, or its metal would have no shape."""
    coarse_slack: tuple[float, ...] = (0.15, 0.05, 0.02)
    fine_slack: tuple[float, ...] = (0.15, 0.055, 0.02)
    """The slack of each round: a miss that every ray is allowed, as a share of a typical line
    integral. It evens out the weights and strengthens the prior, so the metal settles and the bands
    go before any detail is let in. The final rounds, which come after these, have none."""
    coarse_steps: int = 6
    steps: int = 9
    final_steps: int = 21
    """In a coarse round, in a fine one with slack, and in a final one."""
    final_rounds: int = 2
    tolerance: float = 0.01
    """The most final rounds, and the change in a step, over the matrix, that ends them."""
    steps_between_fits: int = 3
    step_size: float = 0.7
    """Steps are then stable up to twice the estimated curvature."""
    momentum: float = 0.85
    final_momentum: float = 0.88
    """More would overshoot while the scanner is still being fitted."""
    sharpening: float = 1.0
    final_sharpening: float = 0.5
    """See `Round`. In a final round, more finds smaller defects, and leaves more streaks."""

    strength: float = 0.068
    metal_strength: float = 0.05
    """Total variation's weight against the gradient's noise."""
    coarse_strength: float = 2.0
    final_strength: float = 0.85
    """Its multiples on the coarse levels, and for `low` in a final round. Less finds fainter
    defects beside metal, and leaves more streaks there."""
    white_noise: float = 1.0
    """In a final round, it is this much stronger again if no blur has taken the finest noise."""
    adaptation: float = 0.33
    """In a final round, it falls by this power of the weight of a voxel's rays. At 0 it erases
    specks between pins, and at 0.5, where it follows the noise, it lets streaks through."""
    beside_metal: float = 4.0
    """Its multiple for `low` in the metal's region. Voxels can't follow a metal's edge exactly, and
    the rays would have them ring into a dark rim. One voxel further out, it is the root of this."""
    usual_excess: float = 1.3
    """The misses' fine detail has this many times the variance of the noise that was measured
    between views. If it has more, the rest counts as noise too."""
    usual_misfit: float = 1.1
    """Above this, the prior grows with the misfit, up to threefold."""
    given_back: float = 1.0
    """The result keeps this share of what the prior's last step took off. So a defect under the
    prior's threshold is faint and noisy, but not erased."""
    knee: float = 90.0
    """A jump of this many times what the prior shrinks it by is shrunk only half as much."""
    sweeps: int = 4

    metal_above: float = 2.0
    metal_depth: float = 2.5
    """Around voxels this many times the matrix, and dense enough for this line integral across the
    part, attenuation may have the metal's dependence on energy. Elsewhere it has the
    matrix's, but can still take any value."""
    usual_blur: float = 0.3
    """Resampling a detector gives its noise a blur of about this variance, in pixels²."""
    first_blur: float = 0.9
    least_blur: float = 0.5
    """Multiples of what the noise's blur has over that. The fitted blur starts the finest level
    with at least the first, which allows for a focal spot, and never falls below the second."""
    kept_blur: tuple[tuple[float, float], ...] = ((0.0, 0.17), (0.2, 0.24))
    """For each blur of the noise, the blur that the result is given, as variances in pixels².
    With less, specks come out brighter than they are, and metal rings."""


TUNING = Tuning()
