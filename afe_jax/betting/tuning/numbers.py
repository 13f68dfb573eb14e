"""Every tuned number of the betting method, with its reason."""

import jax.numpy as jnp

from afe_jax._problem.pace import FIRST_ROUND, Pace

SAVED = 0.1  # of δ. It ends runs that stall, and serves `refine`, for about 4% more samples.
SAVINGS_USED = 0.8  # at a time, so that there is always some left
SAVINGS_HORIZON = 4  # times the run's own: that of a `refine` to half the tolerance
STALL = 2  # use the savings once they would cut the samples to come by this factor

CELLS = 512  # each zoom loses a little with few, and time follows their number

POOLED_WEIGHT = 2  # samples' worth, of the pooled mean in a group's guess
PREDICTION_WEIGHT = 8  # samples' worth, of a prediction
SPREAD_WEIGHT = 0.5  # in squares of the range: that of the pooled spread in a group's own
UNSEEN_EVENTS = 0.3  # no guess is nearer to an end of the range than this many events would put it
LEAST_VARIANCE = 0.3  # under a candidate, as a share of the estimate's
OVERSHOOT, MOST_OVERSHOOT = 0.5, 3  # aim past 1 by this share of the last step, as wealth jumps
PLAINLY_FALSE = 3.5  # standard errors from the estimate

LEAST_STAGE, STAGE_GROWTH = 4, 0.25  # renew the guesses as the samples grow by this share
ARMS_PER_SAMPLE = 1024  # or less often, as renewing them costs O(n)
HOLD = 1 / 40  # of the samples to come: for this long, a bet is not changed

# An early forecast is too high by 1/drawn at most, so its square root is a safe stride.
PACE = Pace(
    approach=0.7,
    stride=lambda drawn, end: jnp.clip(
        jnp.maximum(jnp.sqrt((drawn + 1) * end) / 2, 2 * drawn), FIRST_ROUND, 20 * (drawn + 10)
    ),
    near=0.1,
    least=0.01,
    extra=2,
    first_way=(0.7, 1),
)
# A test's forecast is a guess, so it looks often.
TEST_PACE = Pace(approach=0.5, stride=lambda drawn, _: drawn / 2, least=1 / 8, fewest=FIRST_ROUND)
PREDICTED_ROUNDS = 1  # for a budget, as with predictions a second round narrowed nothing
MANY_ROUNDS = 30  # after which a run is taken to have stalled
GAP = 0.1  # added to −log(wealth) in a forecast, as a wealth that is near 1 takes long to get there
MARGIN = 0.5  # standard errors of the forecast: bets that are aimed too soon ruin what is left
LAST_MARGIN, LAST_SPARE = 2, 0.09  # the same, and a share of the run, for the last of target_rounds
LEAST_AIM = 0.005  # of the samples so far: bets aim this far past a round that may not be the last
CUSHION = 0.3  # and this much of jump²/σ² further, so that one jump cannot ruin every bet
TEST_CAUTION = 1.2  # standard errors, by which the gap to tau is taken to be smaller than it looks
TEST_AIM = 0.2  # of the samples so far: a test aims this far past its round
SPENDING_MARGIN = 2  # standard errors of the draws that max_cost buys, so that one round spends it
TAKE_ALL = 0.9  # a round that wants this share of the rows that are left takes them all
EVENTS = 30  # of the size of a jump, before a forecast is trusted to refuse a run
WIDTH = 1.12  # of a proved interval, over the normal one's, in a forecast
MOST_HELD = 2**24  # values in a round of real samples, which are held until it closes
BLIND = 1e5  # samples with no finite interval, after which a round of real ones only doubles them
