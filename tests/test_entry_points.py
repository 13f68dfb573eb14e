"""Every entry point sees f as it is now, matches labelled data, and compiles once."""

import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from tests.compiles import counting_compiles
from tests.support import KEY, only_quick

RATES = pd.Series({"bus": 0.1, "car": 0.5, "van": 0.9})
COINS, UNIT = afe.oracles.Bernoulli(RATES), afe.noise.Bounded(0, 1)
SHARES = pd.Series({"van": 0.1, "bus": 0.7, "car": 0.2})
TRUTH, EPSILON = 0.26, 0.02
GOAL = {"key": KEY, "epsilon": EPSILON}


def by_study(f, args):
    arms = np.repeat(RATES.index, 1000)
    values = np.tile(np.arange(1000), 3) < 1000 * RATES[arms].to_numpy()
    study = afe.Study.from_rows(f, arms, UNIT, epsilon=EPSILON, args=args)
    while not study.done:
        rows = study.ask_rows()
        study.tell_rows(rows, values[rows])
    return study.result.value


def by_callback(f, args):
    def sample(arm, count):
        return rng.random(count) < RATES.iloc[arm]

    rng, in_order = np.random.default_rng(0), (args[0].sort_index(),)  # its arms have no labels
    oracle = afe.oracles.Callback(sample, 3, UNIT, progress=False)
    return afe.estimate(f, oracle, epsilon=EPSILON, args=in_order).value


def by_sweep(f, args):
    def run(key, budget):
        return afe.baselines.uniform(f, COINS, key=key, max_pulls=budget, args=args).value

    return afe.sweep(run, [1e6], key=KEY, progress=False)[0]


def by_threshold(threshold):
    """Finds which of two values f has."""

    def value(f, args):
        decision = threshold(f, COINS, TRUTH + 0.05, key=KEY, args=args).decision
        return {-1: TRUTH, 1: 3 * TRUTH}[int(decision)]

    return value


def by_theory(f, args):
    """With σ = μ, a linear f's Σ|g|σ is its value."""
    bound = afe.theory.lower_bound(f, RATES, RATES[::-1], 1.0, np.exp(-1) / 4, args=args)
    return float(bound) ** 0.5


def by(entry_point, **options):
    return lambda f, args: entry_point(f, COINS, args=args, **options).value


ENTRY_POINTS = {
    "estimate": by(afe.estimate, **GOAL),
    "threshold": by_threshold(afe.threshold),
    "algorithm 1": by(afe.paper.estimate, **GOAL),
    "algorithm 2": by_threshold(afe.paper.threshold),
    "algorithm 3": by(afe.paper.estimate_heteroskedastic, **GOAL),
    "uniform": by(afe.baselines.uniform, key=KEY, max_pulls=1e6),
    "MC-UCB": by(afe.baselines.mc_ucb, key=KEY, max_pulls=1e5),
    "Study": by_study,
    "Callback": by_callback,
    "sweep": by_sweep,
    "theory": by_theory,
}
each_entry_point = pytest.mark.parametrize("value_of", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


def scaled_by(factors):
    return lambda mu, shares: (shares * mu) @ factors


@pytest.mark.parametrize(
    "name",
    only_quick(ENTRY_POINTS, ["estimate", "algorithm 1", "uniform", "Study", "sweep", "theory"]),
)
def test_labels_are_matched_and_a_changed_array_is_seen_without_compiling(name):
    value_of, factors = ENTRY_POINTS[name], np.ones(3)
    f = scaled_by(factors)
    assert value_of(f, (SHARES,)) == pytest.approx(TRUTH, abs=EPSILON)
    with counting_compiles() as compiles:
        factors *= 3
        assert value_of(f, (SHARES,)) == pytest.approx(3 * TRUTH, abs=EPSILON)
        fresh = scaled_by(np.ones(3))
        assert value_of(fresh, (SHARES[::-1],)) == pytest.approx(TRUTH, abs=EPSILON)
    assert not compiles


@each_entry_point
def test_an_index_past_the_last_arm_is_refused(value_of):
    with pytest.raises(IndexError, match="index 3 of an axis of length 3"):
        value_of(lambda mu, shares: shares[0] * mu[3], (SHARES,))


@pytest.mark.parametrize("name", [name for name in ENTRY_POINTS if name != "Callback"])
def test_a_partial_match_of_labels_is_refused(name):
    with pytest.raises(ValueError, match="lacks van"):
        ENTRY_POINTS[name](scaled_by(np.ones(3)), (SHARES.rename({"van": "Van"}),))


@each_entry_point
def test_a_complex_f_is_refused(value_of):
    with pytest.raises(ValueError, match="real numbers"):
        value_of(lambda mu, shares: 1j * shares @ mu, (SHARES,))


def test_a_study_keeps_the_arrays_that_it_began_with():
    factors, shares = np.ones(3), SHARES.sort_index().to_numpy(copy=True)
    study = afe.Study(scaled_by(factors), 3, UNIT, epsilon=EPSILON, args=(shares,))
    factors[:], shares[:] = 5, 1
    while not study.done:
        for arm, count in enumerate(study.ask()):
            study.tell_summary(arm, count, RATES.iloc[arm])
    assert study.result.value == pytest.approx(TRUTH, abs=EPSILON)


@pytest.mark.end_to_end
def test_a_callback_keeps_them_too():
    def sample(arm, count):
        factors[:], shares[:] = 5, 1
        return np.full(count, RATES.iloc[arm])

    factors, shares = np.ones(3), SHARES.sort_index().to_numpy(copy=True)
    oracle = afe.oracles.Callback(sample, 3, UNIT, progress=False)
    result = afe.estimate(scaled_by(factors), oracle, epsilon=EPSILON, args=(shares,))
    assert result.value == pytest.approx(TRUTH, abs=EPSILON)


def test_costs_are_matched_by_label():
    costs, f = pd.Series({"van": 1e4, "bus": 1.0, "car": 1.0}), scaled_by(np.ones(3))
    pulls = [
        afe.estimate(f, COINS, args=(np.ones(3),), costs=given, **GOAL).pulls.tolist()
        for given in (costs, [1, 1, 1e4], [1e4, 1, 1])
    ]
    assert pulls[0] == pulls[1] != pulls[2]
    shares = afe.theory.optimal_allocation(sum, RATES, costs=costs)
    np.testing.assert_allclose(shares, np.array([100, 100, 1]) / 201)
