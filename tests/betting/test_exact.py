"""The proof's steps, checked without sampling."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import afe_jax as afe
from afe_jax._methods import choose_method
from afe_jax._problem.goal import Estimate
from afe_jax._problem.problem import Problem
from afe_jax._problem.schedule import Schedule
from afe_jax.betting import draws, wealth
from tests.support import KEY

DRAWS, ROUNDS = 2, 3
PATHS = np.array(list(itertools.product([0, 1], repeat=2 * DRAWS * ROUNDS)))
PATHS = PATHS.reshape(-1, ROUNDS, 2, DRAWS)  # each draw's arm, and its value


def ratio(p):
    return (p[0] + 0.1) / (p[0] + p[1] + 0.3)


@jax.jit
def every_path(delta):
    """For each path, the chance of its arms, and each round's interval."""
    oracle = afe.oracles.Bernoulli([0.5, 0.5])
    problem = Problem(ratio, oracle, delta=delta, max_pulls=DRAWS * ROUNDS)
    setup = problem, Estimate(problem, None, None), Schedule(2, None, None, None, False), KEY
    method = choose_method("betting", *setup, is_raw=True)

    def one_round(state, path):
        (arms, values), state = path, method.plan(state)
        chance = draws.chances(problem.sampling, state.round, state.cursor)[arms].prod()
        stage = method.draw(state.round, state.cursor)
        stage = replace(
            stage,
            arms=stage.arms.at[:DRAWS].set(arms.astype(stage.arms.dtype)),
            length=jnp.array(DRAWS),
            takes=jnp.arange(stage.takes.size) < DRAWS,
            after=replace(stage.after, taken=state.cursor.taken.at[arms].add(1)),
        )
        samples = jnp.zeros(stage.arms.size).at[:DRAWS].set(values)
        state = method.close(method.play(state, stage, samples, None))
        return state, (chance, state.progress.low, state.progress.high)

    return jax.lax.map(lambda path: jax.lax.scan(one_round, method.start(), path)[1], PATHS)


@pytest.mark.parametrize("delta", [0.3, 0.8])
def test_the_exact_chance_of_a_miss_is_at_most_delta(delta):
    chances, low, high = map(np.asarray, every_path(delta))
    arms, values, worst = PATHS[:, :, 0], PATHS[:, :, 1], 0
    for p in map(np.array, itertools.product(np.linspace(0, 1, 21), repeat=2)):
        chance = chances.prod(axis=1) * np.where(values, p[arms], 1 - p[arms]).prod(axis=(1, 2))
        assert chance.sum() == pytest.approx(1)
        worst = max(worst, chance @ ((ratio(p) < low) | (high < ratio(p))).any(axis=1))
    assert delta / 4 < worst <= delta


block_gain = jax.jit(wealth.block_gain)


@settings(deadline=None, derandomize=True)
@given(st.lists(st.floats(-1, 30), min_size=1, max_size=20), st.floats(0, 0.95), st.floats(0, 1))
def test_a_blocks_gain_is_never_over_that_of_its_draws(payoffs, bet, slack):
    z = np.array(payoffs)
    least = z.min() - slack * (z.min() + 1)
    bound = block_gain(bet, float(z.size), z.sum(), z @ z + slack, least)
    assert bound <= np.log1p(bet * z).sum() + 1e-6


def test_a_blocks_gain_is_exact_for_a_coin():
    z = np.array([-0.1] * 97 + [0.9] * 3)
    assert block_gain(4.0, 100.0, z.sum(), z @ z, -0.1) == pytest.approx(np.log1p(4 * z).sum())


def test_a_zoom_keeps_each_candidates_wealth_and_the_interval():
    start = wealth.start(jnp.array([0.1, 0.1]), 0.1, 64)
    is_left = (np.arange(64) >= 27) & (np.arange(64) < 50)
    before = replace(start, log=start.log * (is_left * np.linspace(1, 2, 64))[None, None])
    after, t = wealth.zoom(before), np.linspace(-0.15, 0.55, 99)

    def at_t(lattice):
        return lattice.log[..., ((t - lattice.origin) / lattice.width * 64).astype(int)]

    assert after.width == 1 and 0 in wealth.knots(after)
    np.testing.assert_array_equal(at_t(after), at_t(before))
    np.testing.assert_array_equal(wealth.edges(after), wealth.edges(before))
