"""Each test meets a refusal of the paper's algorithms, baselines or formulas, and follows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax.baselines import _optimism
from afe_jax.oracles import Callback, Gaussian, MatVec, Simulator
from tests.support import KEY, holds

pytestmark = pytest.mark.end_to_end  # most of these compile a run of their own

KNOWN, HIDDEN = (Gaussian([3.0, 4.0], known_scale=known) for known in (True, False))
GOAL = {"key": KEY, "epsilon": 0.5}


def squares(mu):
    return mu @ mu


def assert_finds(result, truth):
    assert result.ok and holds(result, truth)


def assert_the_general_calls_work(f, oracle, truth, **options):
    assert_finds(afe.estimate(f, oracle, **GOAL, **options), truth)
    assert afe.threshold(f, oracle, truth - 1, key=KEY, **options).decision == 1


def test_a_curved_f_for_algorithm_1():
    with pytest.raises(ValueError, match=r"use afe\.paper\.estimate with lipschitz="):
        afe.paper.estimate_squared_norm(KNOWN, **GOAL, args=(2,))
    with pytest.raises(ValueError, match=r'needs lipschitz=L.*tuning="practical"'):
        afe.paper.estimate(squares, KNOWN, **GOAL)
    assert_finds(afe.paper.estimate(squares, KNOWN, **GOAL, lipschitz=2), 25)
    assert_finds(afe.paper.estimate(squares, KNOWN, **GOAL, tuning="practical"), 25)


def test_a_curved_f_for_the_general_calls():
    with pytest.raises(ValueError, match=r"no such L, use afe\.estimate or afe\.threshold"):
        afe.paper.threshold(squares, KNOWN, 24, key=KEY)
    assert_the_general_calls_work(squares, KNOWN, 25)
    with pytest.raises(ValueError, match=r"linear f.*use afe\.estimate"):
        afe.baselines.mc_ucb(squares, KNOWN, key=KEY, max_pulls=100)
    assert holds(afe.estimate(squares, KNOWN, key=KEY, max_pulls=100), 25)


def test_the_noise_of_another_listing():
    with pytest.raises(ValueError, match=r"use afe\.paper\.estimate_heteroskedastic"):
        afe.paper.estimate(jnp.sum, HIDDEN, **GOAL)
    with pytest.raises(ValueError, match=r"use afe\.paper\.estimate, or.*known_scale=False"):
        afe.paper.estimate_heteroskedastic(jnp.sum, KNOWN, **GOAL)
    assert_finds(afe.paper.estimate_heteroskedastic(jnp.sum, HIDDEN, **GOAL), 7)
    assert_finds(afe.paper.estimate(jnp.sum, KNOWN, **GOAL), 7)


def test_noise_that_no_listing_takes():
    oracle = Simulator(lambda key, arm: jax.random.normal(key), 2, afe.noise.Unknown())
    for listing in (afe.paper.estimate, afe.paper.estimate_heteroskedastic):
        with pytest.raises(
            ValueError, match=r"not Unknown\. Use afe\.estimate or afe\.threshold\.$"
        ):
            listing(jnp.sum, oracle, **GOAL)
    assert_the_general_calls_work(jnp.sum, oracle, 0)


def test_weights_for_a_listing():
    with pytest.raises(ValueError, match=r"For weights.*use afe\.estimate or afe\.threshold"):
        afe.paper.estimate(jnp.sum, KNOWN, **GOAL, allocation=[1, 2])
    assert_the_general_calls_work(jnp.sum, KNOWN, 7, allocation=[1, 2])


def test_a_new_goal():
    rng, noise = np.random.default_rng(0), afe.noise.SubGaussian(1)
    oracle = Callback(lambda arm, count: rng.normal(arm, 1, count), 2, noise, progress=False)
    afe.paper.estimate(jnp.sum, oracle, epsilon=0.5)
    with pytest.raises(TypeError, match=r"Start a new run.*or start with afe\.estimate"):
        oracle.refine(0.25)
    assert_finds(afe.paper.estimate(jnp.sum, oracle, epsilon=0.25), 1)
    afe.estimate(jnp.sum, oracle, epsilon=0.5)
    assert_finds(oracle.refine(0.25), 1)


def test_oracles_that_optimism_cannot_take(monkeypatch):
    with pytest.raises(TypeError, match=r"MatVec\(A, x, noise=afe\.noise\.SubGaussian\(s\)\)"):
        afe.baselines.optimism(KNOWN, key=KEY, max_pulls=20)
    oracle = MatVec(np.ones((2, 10)), np.full(10, 0.1), noise=afe.noise.SubGaussian(1))
    assert afe.baselines.optimism(oracle, key=KEY, max_pulls=20).value == pytest.approx(2)

    monkeypatch.setattr(_optimism, "_MOST_ENTRIES", 10)
    with pytest.raises(ValueError, match=r"afe\.estimate with the same oracle.*mu @ mu"):
        afe.baselines.optimism(oracle, key=KEY, max_pulls=20)
    assert afe.estimate(squares, oracle, key=KEY, max_pulls=20).value == pytest.approx(2)


def test_formulas():
    with pytest.raises(TypeError, match="Give epsilon"):
        afe.theory.limit(jnp.sum, [0.0])
    assert afe.theory.limit(jnp.sum, [0.0], epsilon=1) == pytest.approx(2.5758**2, rel=1e-4)
    with pytest.raises(ValueError, match=r"use afe\.theory\.limit"):
        afe.theory.upper_bound(jnp.sum, [[0.0, 0.0]], 1, 1, lipschitz=0)
    assert afe.theory.limit(jnp.sum, [[0.0, 0.0]], 1, 1) == pytest.approx(2 * 2.5758**2, rel=1e-4)
