"""One-sided bounds, for every method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import afe_jax as afe
from afe_jax._run import rounds
from tests.support import assert_rate_at_most, keys, over_keys

RATES = np.array([0.3, 0.6, 0.5])
COINS = afe.oracles.Bernoulli(RATES)


class Delta(afe.Method):
    def plan(self, f, seen, state):
        return jnp.maximum(seen.count, 1000)

    def interval(self, f, seen, state, delta):
        slope, z = jax.grad(f)(seen.mean), jax.scipy.special.ndtri(1 - delta / 2)
        error = z * jnp.sqrt(jnp.sum(slope**2 * seen.variance / seen.count))
        return f(seen.mean), f(seen.mean) - error, f(seen.mean) + error


TIGHT = {
    "normal": (jnp.prod, {"guarantee": "normal"}),
    "bootstrap": (jnp.prod, {"guarantee": "bootstrap"}),
    "own": (jnp.prod, {"method": Delta()}),
}
PROVED = {"anytime": (jnp.prod, {}), "betting": (jnp.sum, {"method": "betting"})}


def bounds(f, options, side, runs, budget):
    """Runs at δ = 0.3, and how far the end that was asked for is beyond the truth."""
    run = over_keys(
        lambda key, delta: afe.estimate(
            f, COINS, key=key, max_pulls=budget, delta=delta, side=side, **options
        )
    )
    result = run(keys(runs), 0.3)
    assert result.ok.all()
    return result, (result.high - f(RATES) if side == "upper" else f(RATES) - result.low)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("name", TIGHT)
def test_a_tight_method_misses_about_as_often_as_delta_allows(name, side):
    _, slack = bounds(*TIGHT[name], side, 400, 6000)
    assert_rate_at_most(slack < 0, 0.3)
    assert np.mean(slack < 0) > 0.225  # halfway to a bound that wastes half of δ


@pytest.mark.slow
@pytest.mark.parametrize("name", PROVED)
def test_a_proved_bound_holds_and_is_as_near_as_twice_the_delta_allows(name):
    f, options = PROVED[name]
    both = over_keys(
        lambda key, delta: afe.estimate(f, COINS, key=key, max_pulls=6000, delta=delta, **options)
    )
    two_sided = both(keys(100), 0.3), both(keys(100), 0.6)
    for side in ("lower", "upper"):
        result, slack = bounds(f, options, side, 100, 6000)
        assert_rate_at_most(slack < 0, 0.3)
        unused = result.low if side == "upper" else result.high
        assert (np.abs(unused - f(RATES)) > 0.08).all()
        halved, whole = (
            np.mean(r.high - f(RATES) if side == "upper" else f(RATES) - r.low) for r in two_sided
        )
        assert slack.mean() < (halved + whole) / 2


@pytest.mark.end_to_end
def test_a_tolerance_is_from_the_value_to_the_one_end_and_costs_less():
    oracle = afe.oracles.Gaussian([1.0, 2.0, 0.5])

    def run(side):
        goal = {"epsilon": 0.02, "delta": 0.3, "side": side}
        return over_keys(lambda key: afe.estimate(jnp.prod, oracle, key=key, **goal))(keys(100))

    lower, both = run("lower"), run("both")
    assert lower.ok.all() and (lower.high == np.inf).all()
    assert (lower.value - lower.low <= 0.02 + 1e-12).all()
    assert_rate_at_most(lower.low > 1, 0.3)
    assert lower.total_pulls.mean() < 0.8 * both.total_pulls.mean()
    assert lower.rounds.mean() < both.rounds.mean() + 1


@pytest.mark.end_to_end
def test_a_one_sided_test_is_decided_either_way_and_sooner_on_its_side():
    run = over_keys(
        lambda key, tau: afe.threshold(jnp.sum, COINS, tau, key=key, delta=0.3, side="lower")
    )
    above, below = run(keys(100), 1.38), run(keys(100), 1.42)
    assert_rate_at_most(above.decision != 1, 0.001)
    assert_rate_at_most(below.decision != -1, 0.3)
    assert 2 * np.median(above.total_pulls) < np.median(below.total_pulls)


def test_a_study_does_not_take_its_open_end_for_a_lack_of_an_interval(monkeypatch, tmp_path):
    monkeypatch.setattr(rounds, "PATIENCE", 100)
    study = afe.Study(jnp.sum, 2, afe.noise.SubGaussian(1), epsilon=0.01, side="upper")
    while not study.done:
        for arm, count in enumerate(study.ask()):
            study.tell_summary(arm, count, 0.5)
        study.save(tmp_path / "study")
        study = afe.Study.load(tmp_path / "study", jnp.sum)
    result = study.result
    assert result.ok and result.low == -np.inf and 1 < result.high <= result.value + 0.01 + 1e-12
    assert result.total_pulls > (2 * stats.norm.isf(0.01) / 0.01) ** 2


@pytest.mark.end_to_end
@pytest.mark.parametrize("guarantee", ["proved", "normal", "bootstrap"])
def test_a_few_failures_do_not_end_a_run_at_a_bound_of_0(guarantee):
    goal = {"epsilon": 0.01, "side": "lower", "guarantee": guarantee}
    rare = afe.oracles.Bernoulli([0.03])
    result = over_keys(lambda key: afe.estimate(jnp.sum, rare, key=key, **goal))(keys(100))
    # One pass in 100 meets the bootstrap's goal, as its bound is then just above 0.
    assert (
        result.ok.all() and np.mean(result.low > (0 if guarantee == "bootstrap" else 0.005)) > 0.9
    )
