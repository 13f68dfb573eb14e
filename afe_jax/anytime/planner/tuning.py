"""The planner's tuned numbers. They set a run's cost, and any values give a valid interval."""

import jax.numpy as jnp

from afe_jax._problem.pace import Pace

# The forecast
IMAGINED = 0.3  # of a far-off sample in a guess at a variance, as a run of equal ones proves little
IMAGINED_IN_A_TEST = 0.8  # a test pays dearly for a bet that was too bold
UNIFORM_SHARE = 0.35  # of the remainder's samples, as it may next be greatest along any arm
LEAST_LINEAR_SHARE = 0.6  # of the width, or a huge bet would pin ā to one round's slope
MOST_ROUNDING = 0.75  # of the target that is left to rounding; the rest then costs 16 times as much
PRICE_STEPS = 24  # to share the counts among several outputs

# Counts, bets and slopes
FIRST_BATCH = 32  # of each arm, twice over, before a sample variance is trusted without a range
SETTLED_INFLATION = 0.5  # above this, an arm's variance is too unsure to plan by
THIN_BUDGET = 4  # samples for each arm. With fewer, the normal guarantee takes one round.
MOST_BET = 2  # times the round's share of the samples, for rounds that use up a table's rows
MOST_PULL = 1.5  # of the slope past the gradient; more adds variance than it saves in remainder
SAMPLES_TO_SHOW_A_SIZE = 1000  # of each arm, before rtol alone is refused for an f near 0

# An estimate's pace. Noise inflates an early forecast by 1/drawn at most, so a third of its square
# root is a safe stride. A round is from 1 to 15 times all those before it.
PACE = Pace(
    approach=0.85,
    stride=lambda drawn, end: jnp.clip(1 / 3 * jnp.sqrt(drawn * end) - drawn, drawn, 15 * drawn),
    near=0.2,
    overshoot=0.005,
    haste=1.9,
    first_way=(1, 0.45),
)
# A test's gap is a guess, so it grows slowly and looks often near the end. It takes about 15 rounds
# at most if each costs the user's time, and fewer still if each look costs δ.
TEST_PACE = Pace(approach=0.25, stride=lambda drawn, _: 0.4 * drawn, least=0.03)
HOSTED_TEST_PACE = Pace(approach=0.4, stride=lambda drawn, _: 6 * drawn, least=0.2)
TEST_PACE_PER_LOOK = Pace(approach=0.6, stride=lambda drawn, _: 5 * drawn, least=0.1)

# Under `target_rounds`
LAST_MARGIN = 5.5  # over √(each arm's samples so far): the forecast's likely error
LAST_MARGIN_RANGE = 0.02, 0.5
BLIND_BATCH, BLIND_GROWTH = 400, 24  # with no forecast; each over the square of the rounds left

# The hinge
TRUSTED = 0.05  # of the run, after which the forecast is good enough to pick a hinge by
TRUSTED_EARLY, MANY_SAMPLES = 0.002, 500  # or after that share, with so many samples of each arm
LEAST_DEFICIT = 0.5  # of ℓ: closer to the end, every hinge's horizon is too far off
HINGE_SURCHARGE = 0.7  # the samples that a sample's weight adds, per unit of sharpness
# Going past the horizon costs about ten times what stopping short does, so a round leaves a margin:
MARGIN_DEVIATIONS = 2.0  # standard deviations of its penalty,
MARGIN_RANGE = 0.01, 0.2  # on top of the first share of the room, and up to the second
REFITS = 2  # of the bet to the room that is left; more change nothing
