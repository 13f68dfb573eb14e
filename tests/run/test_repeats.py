"""A `Callback` whose samples are not fresh, in calls too short to show it one by one."""

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._run.repeats import Echoes

RNG = np.random.default_rng(0)
LOG = RNG.random((10, 1000)) < 0.3
STALE = {
    "seeded in each call": lambda arm, count: np.random.default_rng(3).random(count) < 0.3,
    "the head of a table": lambda arm, count: LOG[arm, :count],
    "one draw, repeated": lambda arm, count: [RNG.random()] * count,
}


@pytest.mark.parametrize("name", STALE)
@pytest.mark.end_to_end
def test_stale_samples_are_not_certified(name):
    oracle = afe.oracles.Callback(STALE[name], 10, afe.noise.Bounded(0, 1), progress=False)
    with pytest.warns(RuntimeWarning, match="same samples"):
        result = afe.estimate(jnp.mean, oracle, max_pulls=400)
    assert not result.certified and "depend on each other" in result.caveat


@pytest.mark.parametrize(
    "order", [np.asarray, lambda x: np.sort(x)[::-1]], ids=["as drawn", "sorted"]
)
@pytest.mark.parametrize(("rate", "count"), [(0.5, 2), (0.01, 3), (0.008, 1000), (0.0, 50)])
def test_fresh_samples_raise_no_alarm(rate, count, order):
    rng = np.random.default_rng(0)
    for _ in range(200):
        echoes = Echoes(may_be_constant=False)
        calls = ((call % 2, order(1.0 * (rng.random(count) < rate))) for call in range(12))
        assert not any(echoes.are_heard_in(*call) for call in calls)


def test_a_mean_may_stand_for_its_samples_where_only_the_mean_is_read():
    calls = [(0, np.full(100, mean)) for mean in (0.1, 0.2)]
    for may_be_constant in (False, True):
        echoes = Echoes(may_be_constant)
        assert any(echoes.are_heard_in(*call) for call in calls) != may_be_constant
