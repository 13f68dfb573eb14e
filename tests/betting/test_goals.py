"""Each goal, kind of f and oracle that betting serves, and each that it refuses."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax import Status
from afe_jax.noise import Bounded
from afe_jax.oracles import Bernoulli, Callback, Population, Simulator
from tests.support import KEY, holds, keys, one_by_one

COINS, BET = Bernoulli([0.1, 0.5]), {"key": KEY, "method": "betting"}
long = pytest.mark.end_to_end


@pytest.mark.end_to_end
def test_budgets_and_tolerances_with_costs():
    def run(**goal):
        return afe.estimate(jnp.mean, COINS, **BET, **({"max_pulls": 1e15} | goal))

    one = run(max_pulls=1)
    assert one.ok and one.total_pulls == 1 and 0 <= one.low <= 0.3 <= one.high <= 1 + 1e-12
    spent = run(max_pulls=5000)
    assert spent.method == "betting" and spent.certified and holds(spent, 0.3)
    assert spent.rounds == 4 and "is used up" in spent.message
    assert spent.pulls[1] / spent.pulls[0] == pytest.approx(0.5 / 0.3, rel=0.15)
    dear = run(max_pulls=5000, costs=[1, 25])
    assert dear.pulls[1] / dear.pulls[0] == pytest.approx(0.1 / 0.3, rel=0.2)
    for goal, half_width in [({"epsilon": 1e-5}, 1e-5), ({"rtol": 0.1}, 0.03)]:
        result = run(**goal)
        assert result.ok and holds(result, 0.3) and result.high - result.low <= 2 * half_width
        assert result.total_pulls < 1.5 * (2.576 * 0.4 / half_width) ** 2
    assert run(epsilon=1e-3, max_pulls=500).status == Status.BUDGET_EXHAUSTED


@long
def test_every_run_ends():
    def run(rates, **goal):
        with pytest.warns(RuntimeWarning):
            return afe.estimate(lambda p: p[0] - p[1], Bernoulli(rates), **BET, **goal)

    assert run([0.1, 0.5], epsilon=1e-10).status == Status.TOO_MANY_PULLS
    assert run([0.1, 0.5], epsilon=1e-17).status == Status.BELOW_PRECISION
    assert run([0.5, 0.5], rtol=0.1).status == Status.NEEDS_EPSILON
    with pytest.warns(RuntimeWarning):
        result = afe.estimate(lambda p: p[0] / p[1], Bernoulli([0.5, 0]), **BET, epsilon=0.1)
    assert not result.ok and result.high == np.inf


@long
def test_rounds_and_batches_under_vmap():
    def run(key, rounds, least):
        batching = {"target_rounds": rounds, "min_batch": least, "history": True}
        return afe.estimate(jnp.mean, COINS, key=key, epsilon=0.03, method="betting", **batching)

    runs = jax.jit(jax.vmap(run, (0, None, None)))
    assert np.mean(runs(keys(20), 3.0, 1.0).rounds <= 3) >= 0.85
    result = runs(keys(20), 20.0, 300.0)
    sizes = np.diff(result.history.pulls, prepend=0)
    assert result.ok.all() and sizes[sizes > 0].min() >= 300


@long
def test_thresholds():
    def run(key, tau, epsilon, budget):
        goal = {"epsilon": epsilon, "max_pulls": budget, "method": "betting"}
        return afe.threshold(jnp.mean, COINS, tau, key=key, **goal)

    def limit(gap):
        return (2.576 * 0.4 / gap) ** 2

    runs = functools.partial(one_by_one(run), keys(20))
    clear, close = runs(0.5, 0.0, 1e5), runs(0.28, 0.0, 1e5)
    assert (clear.decision == -1).all() and clear.total_pulls.mean() < 5 * limit(0.2)
    assert (close.decision == 1).all() and close.total_pulls.mean() < 5 * limit(0.02)
    equal, indifferent = runs(0.3, 0.0, 500.0), runs(0.3, 0.03, 1e9)
    assert np.sum(equal.status == Status.BUDGET_EXHAUSTED) >= 19
    assert indifferent.ok.all() and indifferent.total_pulls.mean() < 5 * limit(0.03)


@long
def test_paired_values_several_outputs_and_a_ratio_with_no_upper_bound():
    def sample(key, arm):
        hours, noise = jax.random.uniform(key, (2,))
        return {"hours": 4 * hours, "cost": (8 + arm) * hours + noise}

    def f(mu):
        return {"rate": mu["cost"].sum() / mu["hours"].sum(), "net": mu["cost"] - 2 * mu["hours"]}

    oracle = Simulator(sample, 2, Bounded(0, {"hours": 4, "cost": 10}))
    result = afe.estimate(f, oracle, max_pulls=30_000, **BET)
    for name, truth in {"rate": 9.5 / 4, "net": np.array([0.5, 1.0])}.items():
        assert np.all((result.low[name] <= truth) & (truth <= result.high[name]))
        assert np.all(result.high[name] - result.low[name] < 0.04)  # unpaired, net's is 0.17


@long
def test_a_table_that_is_used_up_is_exact_and_arms_of_no_weight_are_left_alone():
    values = np.random.default_rng(0).random(300)
    table = Population(values, np.arange(300) % 3, Bounded(0, 1))
    result = afe.estimate(lambda mu: mu[0] - mu[2], table, epsilon=1e-6, **BET)
    assert result.ok and result.pulls.tolist() == [100, 0, 100]
    assert holds(result, values[::3].mean() - values[2::3].mean())
    assert result.high - result.low < 1e-12


@long
@pytest.mark.parametrize(("bad", "status"), [(2.0, "OUT_OF_RANGE"), (np.nan, "NONFINITE")])
def test_a_bad_sample_withdraws_the_interval(bad, status):
    def sample(value, key, arm):
        return jnp.where(jax.random.uniform(key) < 0.01, value, 0.5)

    oracle = Simulator(jax.tree_util.Partial(sample, np.array(bad)), 2, Bounded(0, 1))
    with pytest.warns(RuntimeWarning, match=status):
        result = afe.estimate(jnp.mean, oracle, max_pulls=2000, **BET)
    assert not result.certified and result.low == -np.inf


@pytest.mark.parametrize(
    ("f", "oracle", "options", "reason"),
    [
        (jnp.prod, COINS, {}, "a weighted sum"),
        (jnp.sum, afe.oracles.Gaussian([1.0]), {}, "need a range"),
        (lambda p: 1 / (p[0] - p[1] + 0.5), COINS, {}, "denominator can be negative"),
        (jnp.sum, COINS, {"guarantee": "normal"}, "asks for none"),
        (lambda p: jnp.arange(65) * p[0], COINS, {}, "64 outputs"),
    ],
)
def test_it_says_why_it_cannot_apply(f, oracle, options, reason):
    with pytest.raises(ValueError, match=f'{reason}.*method="anytime"'):
        afe.estimate(f, oracle, epsilon=0.1, **BET, **options)


def test_other_refusals():
    with pytest.raises(ValueError, match="too close to call"):
        afe.threshold(jnp.sum, COINS, 0.5, **BET)
    with pytest.raises(ValueError, match="method must be"):
        afe.estimate(jnp.sum, COINS, key=KEY, epsilon=0.1, method="bets")
    with pytest.raises(ValueError, match="one sample per arm"):
        afe.estimate(jnp.sum, COINS, key=KEY, max_pulls=1)


@long
def test_a_callback_bets_where_it_can_and_its_samples_may_be_sorted():
    rng = np.random.default_rng(0)

    def sample(arm, count):
        return np.sort(rng.random(count) < [0.1, 0.5][arm])

    rig = Callback(sample, 2, Bounded(0, 1), progress=False)
    for epsilon in (0.03, 0.002):  # the second is played in blocks
        result = afe.estimate(jnp.mean, rig, epsilon=epsilon)
        assert result.method == "betting" and result.ok and holds(result, 0.3)
        assert result.total_pulls < 1.4 * (2.576 * 0.4 / epsilon) ** 2
    refined = rig.refine(0.001)
    assert refined.ok and holds(refined, 0.3) and refined.total_pulls < 2.5 * (2576 * 0.4) ** 2
    assert afe.estimate(jnp.prod, rig, epsilon=0.03).method == "anytime"


@long
def test_a_plain_study_plays_only_whole_batches(tmp_path):
    study = afe.Study(jnp.mean, 2, Bounded(0, 1), max_pulls=100, target_rounds=1, method="betting")
    first, second = study.ask()
    study.tell(0, np.arange(first) % 2)
    study.tell(1, np.arange(second - 1) % 2)
    study.close_round()
    with pytest.raises(ValueError, match="single samples"):
        study.tell_summary(1, 1, 0.0)
    study.save(tmp_path / "run.npz")
    study = afe.Study.load(tmp_path / "run.npz", jnp.mean)
    assert study.ask().tolist() == [0, 1] and study.result.rounds == 0
    study.tell(1, 1)
    assert study.done and holds(study.result, 0.5) and study.result.total_pulls == 100
