"""Guessed means shape a plan, and cost no coverage."""

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from scripts.curved import PARTS, fault_tree
from scripts.problems import strata
from tests.support import KEY, assert_rate_at_most, holds, keys, over_keys

UNIT = afe.noise.Bounded(0, 1)
RATES = np.array([0.6, 0.99, 0.98, 0.995])
WRONG = [np.array([0.999, 0.5, 0.4, 0.3]), np.array([0.0, 1.0, 1.0, 0.0])]
METHODS = {
    "anytime": (jnp.prod, {}),
    "normal": (jnp.prod, {"guarantee": "normal"}),
    "bootstrap": (jnp.prod, {"guarantee": "bootstrap"}),
    "betting": (jnp.sum, {"method": "betting"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_wrong_guesses_cost_width_and_no_coverage(name):
    (f, options), oracle = METHODS[name], afe.oracles.Bernoulli(RATES)
    options = {"max_pulls": 8000, "target_rounds": 1, "delta": 0.3, **options}
    run = over_keys(lambda key, guess: afe.estimate(f, oracle, key=key, guess=guess, **options))
    results = [run(keys(300), guess) for guess in (RATES, *WRONG)]
    for result in results:
        assert result.ok.all() and (result.rounds == 1).all()
        assert_rate_at_most(result.low > f(RATES), 0.15)
        assert_rate_at_most(result.high < f(RATES), 0.15)
    good, *bad = (np.median(result.high - result.low) for result in results)
    assert 1.2 * good < min(bad)


@pytest.mark.end_to_end
def test_one_proved_round_from_good_guesses_is_near_the_limit():
    case = strata()
    goal = {"epsilon": 2e-4, "target_rounds": 1, "args": case.args, "guess": case.oracle.probs}
    result = over_keys(lambda key: afe.estimate(case.f, case.oracle, key=key, **goal))(keys(200))
    assert result.ok.all() and np.mean(result.rounds == 1) >= 0.9
    assert result.total_pulls.mean() < 3.5 * case.limit(2e-4)


@pytest.mark.slow
def test_one_bootstrap_round_from_true_guesses_is_near_the_limit():
    oracle = afe.oracles.Bernoulli(PARTS)
    plan = {"max_pulls": 1600, "target_rounds": 1, "delta": 0.05, "guarantee": "bootstrap"}
    run = over_keys(lambda key: afe.estimate(fault_tree, oracle, key=key, guess=PARTS, **plan))
    result = run(keys(100))
    half_width = np.median(result.high - result.low) / 2
    assert (result.rounds == 1).all()
    assert 1.3 * afe.theory.limit(fault_tree, PARTS, oracle.scale, half_width, 0.05) > 1600
    assert_rate_at_most(~holds(result, fault_tree(PARTS)), 0.05)


def test_a_study_plans_by_a_guess_that_is_matched_by_name_and_saved(tmp_path):
    guess = {"pump": 0.999, "valve": 0.5}
    study = afe.Study(jnp.sum, ["valve", "pump"], UNIT, guess=guess, epsilon=0.02, target_rounds=1)
    valve, pump = study.ask()
    assert valve > 5 * pump and "Forecast: about" in str(study)
    study.save(tmp_path / "study")
    loaded = afe.Study.load(tmp_path / "study", jnp.sum)
    assert loaded.ask().tolist() == [valve, pump] and str(loaded) == str(study)


def test_bad_guesses_are_refused():
    for guess, fault in [
        ([0.5, 99.0], "inside the declared range"),
        ([0.5, np.nan], "finite"),
        ([0.5, 0.5, 0.5], "guess"),
        ({"a": 0.5, "c": 0.5}, "lacks b"),
    ]:
        with pytest.raises(ValueError, match=fault):
            afe.Study(jnp.sum, ["a", "b"], UNIT, guess=guess, max_pulls=100)
    grades, guess = afe.noise.Categorical(3), {"a": [0.2, 0.3, 0.5], "b": [0.2, 0.3, 0.1]}
    with pytest.raises(ValueError, match="sum of guess must be 1"):
        afe.Study(lambda p: p[0, 0], ["a", "b"], grades, guess=guess, max_pulls=100)
    with pytest.raises(ValueError, match="predictions="):
        afe.estimate(jnp.mean, afe.oracles.Items(np.ones(9), UNIT), key=KEY, guess=0.5, max_pulls=5)
