"""A user's model needs only a scale, and one that replaces the released methods works as before."""

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from tests.support import KEY, assert_rate_at_most, ever_misses, keys, over_keys

MEANS, WIDTH = np.array([1.0, -2.0]), np.array([1.0, 6.0])


class ByScale(afe.noise.Noise):
    parameters, needs_squares = ("width",), False

    def __init__(self, width):
        self.width = width

    def tail_scale(self):
        return self.width / 2


class ByBounds(ByScale):
    tail_scale = afe.noise.Noise.tail_scale

    def scale_bound(self, seen, level):
        return self.width / 2

    def penalty(self, step):
        scale = self.deviation(step.weight, step.batch, level=0, imagined=0)
        return step.batch.count * scale**2 / 2


class Arms(afe.oracles.Oracle):
    n = 2

    def __init__(self, noise):
        self.noise = noise

    def draw(self, key, counts):
        return afe.oracles.Gaussian(MEANS, WIDTH / 2).draw(key, counts)


@pytest.mark.end_to_end
def test_both_ways_give_one_covering_run():
    goal = {"epsilon": 0.05, "delta": 0.3, "history": True}
    run = over_keys(lambda key, noise: afe.estimate(jnp.sum, Arms(noise), key=key, **goal))
    short, long = (run(keys(1000), model(WIDTH)) for model in (ByScale, ByBounds))
    np.testing.assert_array_equal(short.pulls, long.pulls)
    assert short.certified.all()
    assert_rate_at_most(ever_misses(short, MEANS.sum()), 0.3)
    chernoff = 2 * np.log(2 / 0.3) * (WIDTH.sum() / 2 / 0.05) ** 2
    assert short.total_pulls.mean() == pytest.approx(chernoff, rel=0.1)


def test_a_model_with_no_scale_is_told_what_to_write():
    with pytest.raises(NotImplementedError, match="Noise must define tail_scale"):
        afe.estimate(jnp.sum, Arms(afe.noise.Noise()), key=KEY, epsilon=0.1)
