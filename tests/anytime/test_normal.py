"""`guarantee="normal"` is near the limit, misses about δ of the time, and is never certified."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import afe_jax as afe
from scripts import jobs, problems
from scripts.bench import small_budgets
from scripts.problems import Case
from tests.support import (
    KEY,
    assert_rate_at_most,
    ever_misses,
    holds,
    keys,
    one_by_one,
    only_quick,
    over_keys,
)

NONLINEAR = problems.nonlinear()

# the problem, ε (or the limit, if over 100), and a cap on the mean samples ÷ limit at δ = 0.01
CASES = {
    "strata": (problems.strata(), {1e-5: 1.05, 2e-4: 1.2}),
    "rare": (Case(jnp.sum, afe.oracles.Bernoulli([5e-4])), {1e-4: 1.2}),
    "soft maximum": (NONLINEAR["soft maximum"], {1e4: 1.3}),
    "mostly zero": (jobs.mostly_zero(), {2: 1.3}),
    "light queue": (jobs.queues(0.02), {0.006: 1.6}),
    "squared norm": (problems.squared_norm(), {1e-2: 1.05, 1: 1.4}),
    "LiH": (problems.lih(), {1.6e-3: 1.05}),
    "lognormals": (jobs.lognormals(), {0.3: 1.6}),
    "queues": (jobs.queues(0.02, 0.2, 0.8), {0.4: 2, 0.1: 1.3}),
    "heavy queue": (jobs.queues(0.8), {0.4: 1.4}),
    **{name: (NONLINEAR[name], {1e4: 1.3}) for name in ("series-parallel", "ratio", "entropy")},
}


@pytest.mark.parametrize("name", only_quick(CASES, list(CASES)[:5], pytest.mark.slow))
@pytest.mark.slow
def test_it_is_near_the_limit_and_covers(name):
    case, caps = CASES[name]

    @one_by_one
    def run(key, epsilon, delta):
        goal = {"epsilon": epsilon, "delta": delta, "guarantee": "normal"}
        return afe.estimate(case.f, case.oracle, key=key, args=case.args, **goal)

    for accuracy, cap in caps.items():
        epsilon = case.epsilon_for(accuracy) if accuracy > 100 else float(accuracy)
        for delta in (0.3, 0.05, 0.01):
            result = run(keys(1000), epsilon, delta)
            assert result.ok.all() and not result.certified.any()
            assert_rate_at_most(~holds(result, case.truth), delta)
        assert result.total_pulls.mean() <= cap * case.limit(epsilon)


# the target for samples ÷ limit at δ = 0.05, at each of the problem's budgets
SMALL_BUDGETS = {
    "one coin of 0.02": [1.35, 1.1],
    "57 subjects": [1.15, 1.1],
    "F1": [1.35, 1.2],
    "10 arms": [1.15, 1.1],
    "200 arms": [1.15],
    "7 strata": [1.5, 1.25],
    "series-parallel": [1.4],
    "soft maximum": [1.6],
}


@pytest.mark.parametrize("name", only_quick(SMALL_BUDGETS, ["57 subjects", "F1"], pytest.mark.slow))
@pytest.mark.slow
def test_a_small_budget_is_near_the_limit_and_covers(name):
    entry, runs = small_budgets.entries()[name], 2000
    for delta in (0.3, 0.05):
        outcomes = small_budgets.measure(entry, runs, delta, guarantee="normal")
        for outcome in outcomes:
            assert round(runs * outcome.misses) <= stats.binom.ppf(0.999, runs, delta)
    for outcome, target in zip(outcomes, SMALL_BUDGETS[name], strict=True):
        assert outcome.ratio <= target and outcome.error**2 <= target


@pytest.mark.end_to_end
def test_a_loose_range_shifts_neither_end_inward():
    """Samples near one end of their range, as if the other end had been declared to be safe."""

    def sample(key, arm):
        return jax.random.uniform(key)

    oracle = afe.oracles.Simulator(sample, 3, afe.noise.Bounded(0, 10), chunk_size=64)
    goal = {"max_pulls": 300, "guarantee": "normal"}
    run = one_by_one(
        lambda key, delta: afe.estimate(jnp.mean, oracle, key=key, delta=delta, **goal)
    )
    for delta in (0.3, 0.01):
        result, z = run(keys(2000), delta), stats.norm.isf(delta / 2)
        assert_rate_at_most(result.low > 0.5, delta / 2)
        assert_rate_at_most(result.high < 0.5, delta / 2)
        assert np.mean(result.value - result.low) < 1.25 * z * (12 * 300) ** -0.5


TESTED = {
    "Gaussian": afe.oracles.Gaussian([1.0, 2.0], [1.0, 3.0], known_scale=False),
    "rare": afe.oracles.Bernoulli([0.01, 0.5]),
}


@pytest.mark.parametrize("name", TESTED)
@pytest.mark.slow
def test_a_threshold_test_may_look_again_and_again(name):
    case = Case(jnp.prod, TESTED[name])

    @over_keys
    def run(key, tau, delta):
        goal = {"delta": delta, "max_pulls": 1e12, "guarantee": "normal", "history": True}
        return afe.threshold(jnp.prod, case.oracle, tau, key=key, **goal)

    for delta in (0.3, 0.05):
        assert_rate_at_most(ever_misses(run(keys(2000), case.truth, delta), case.truth), delta)
    result = run(keys(1000), case.truth - case.epsilon_for(1e5), 0.01)
    # The cap is the proved test's cost on the strata of docs/reference/benchmarks.md.
    assert np.mean(result.decision == 1) > 0.99 and result.total_pulls.mean() < 2.8e5
    assert result.rounds.mean() <= 15


def test_a_budget_alone_gives_little_bias_and_the_least_error():
    case, budget = problems.squared_norm(), 1e5
    run = over_keys(
        lambda key: afe.estimate(case.f, case.oracle, key=key, max_pulls=budget, guarantee="normal")
    )
    errors = run(keys(400)).value - case.truth
    assert abs(errors.mean()) < errors.std() / 4
    assert errors.std() < 1.2 * case.epsilon_for(budget) / 2.576


@pytest.mark.slow
def test_paired_rows_of_a_table():
    job = jobs.flight_speed()

    @one_by_one
    def run(key, delta):
        goal = {"rtol": 0.005, "delta": delta, "guarantee": "normal"}
        return afe.estimate(job.f, job.oracle, key=key, args=job.args, **goal)

    for delta in (0.3, 0.05):
        result = run(keys(300), delta)
        assert_rate_at_most(~holds(result, job.truth), delta)
    assert result.ok.all() and result.total_pulls.mean() < 3000


@pytest.mark.end_to_end
def test_pairs_that_rarely_differ():
    def sample(key, arm):
        draw = jax.random.uniform(key)
        return jnp.stack([draw < 0.5, draw < 0.505])

    oracle = afe.oracles.Simulator(sample, 1, afe.noise.Bounded(0, 1), chunk_size=256)
    goal = {"epsilon": 0.005, "delta": 0.05, "guarantee": "normal"}
    run = one_by_one(
        lambda key: afe.estimate(lambda mu: mu[0, 1] - mu[0, 0], oracle, key=key, **goal)
    )
    result = run(keys(1000))
    assert_rate_at_most(~holds(result, 0.005), 0.05)
    assert result.total_pulls.mean() < 1500


def test_a_rare_large_value_breaks_it_and_the_caveat_says_so():
    def sample(key, arm):
        usual, rare = jax.random.uniform(key, (2,))
        return usual + 1000 * (rare < 1e-4)

    oracle = afe.oracles.Simulator(sample, 1, afe.noise.Unknown(), chunk_size=256)
    result = one_by_one(
        lambda key: afe.estimate(jnp.sum, oracle, key=key, epsilon=0.02, max_pulls=1e5)
    )(keys(200))
    assert np.mean(result.ok & ~holds(result, 0.6)) == pytest.approx(0.87, abs=0.07)
    assert "rare large value" in str(jax.tree.map(lambda x: x[0], result))


def test_unknown_noise_has_no_proof_and_names_an_arm_that_never_varied():
    rng = np.random.default_rng(0)
    oracle = afe.oracles.Callback(
        lambda arm, count: arm * rng.exponential(size=count), 2, afe.noise.Unknown(), progress=False
    )
    result = afe.estimate(jnp.sum, oracle, epsilon=0.05, costs=[1, 2])
    assert result.ok and holds(result, 1) and result.pulls[0] > result.pulls[1] / 3
    assert "normal approximation" in result.caveat and "arm 0 were equal" in result.caveat
    with pytest.raises(ValueError, match="limit on the noise, and Unknown"):
        afe.estimate(jnp.sum, oracle, epsilon=0.05, guarantee="proved")
    with pytest.raises(ValueError, match="guarantee must be"):
        afe.estimate(jnp.sum, oracle, key=KEY, epsilon=0.05, guarantee="clt")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "rates", "budget"),
    [(jnp.prod, [0.99] * 20, 400), (lambda p: 1 - jnp.prod(1 - p), [0.002] * 50, 2000)],
    ids=["reliable parts in series", "rare ways to fail"],
)
def test_many_arms_at_the_edge_of_their_range_do_not_bias_it(f, rates, budget):
    oracle, truth = afe.oracles.Bernoulli(rates), f(np.array(rates))
    goal = {"max_pulls": budget, "guarantee": "normal"}
    run = over_keys(lambda key, delta: afe.estimate(f, oracle, key=key, delta=delta, **goal))
    for delta in (0.3, 0.05):
        result = run(keys(400), delta)
        assert_rate_at_most(~holds(result, truth), delta)
        assert np.mean(result.high - result.low) < 0.5
