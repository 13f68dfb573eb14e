"""Every tuned number of the bootstrap, with its reason. Distances are in standard errors."""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array
from afe_jax._problem.pace import Pace

# The design
POOLED_WEIGHT = 4.0  # samples' worth, of all the arms' chances in the guess at one arm's
EVEN_SHARE = 0.3  # on top of the best shares, as they rest on guesses
BLUR_POINTS, BLUR = 8, 1.0  # at which the gradient is taken, and their distance in each arm

# The path
FIRST_STEP, LEAST_LENGTH = 0.25, 14
MOMENTUM = 0.5  # carries the path along a ridge
LEAST_EVENTS = 1e-6  # that an arm's samples should have of any class, which keeps f finite
PROBE = 5.0  # the farthest that a look for a slope moves each arm
FEW_IMAGINED = 0.002  # samples in each arm, at the start of the first path
IMAGINED, IMAGINED_RANGE = 8, (0.4, 2)  # the same for the second path: in all, and in each arm
SETTLING, SETTLING_STEPS = 0.89, 200  # each step over the one before, on the way to an extreme
ENERGY_DECAY = 0.7  # of the squared slopes that scale those steps
SETTLED = 0.05  # of f's range on the path: a rise beyond it by less is taken to have ended

# The replays
SMOOTHING = 0.5  # imagined samples in each arm, which keep the statistic finite
CHUNK = 64  # replays at once, as thousands of solves at once can deadlock jaxlib
CHUNKS, FIXED_CELLS = (6, 48), 768  # the fewest and most; with fixed counts, this ÷ arms × classes
MARGIN = 2.0  # by which the replays go past where the scouts saw the statistic cross

# The rounds
FIRST_ROUND, FIRST_EACH = 32, 4  # samples in all and of each arm, before a forecast means anything
WIDTH = 1.1  # the samples that the bootstrap takes, over the normal approximation's
FAR = 2  # times the samples so far: beyond this, the interval's width overstates what is needed
LAST_SPARE = 0.15  # of the run, so that the last of `target_rounds` does not just miss
STRETCH = 0.25  # the most by which the longer side of an interval grows into its tolerance
LOOKS = 4  # so many of a test's first looks share half of δ


def _stride(drawn: Array, total: Array) -> Array:
    """An early forecast is often several times too high, so go only part of the way to it."""
    return jnp.maximum(3 * drawn, drawn**0.35 * total**0.65 / 2)


ESTIMATE_PACE = Pace(approach=0.7, stride=_stride, near=0.5, overshoot=0.04, least=0.06)
TEST_PACE = Pace(approach=0.6, stride=lambda drawn, _: 2 * drawn, least=0.4)  # each look costs δ
