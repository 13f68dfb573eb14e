"""Each status has the remedy for what caused it, and the remedy works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax import Status
from afe_jax.oracles import Bernoulli, Callback, Gaussian
from tests.support import KEY, holds

UNIT, UNKNOWN = afe.noise.Bounded(0, 1), afe.noise.UnknownGaussian()


def ratio(p):
    return p[0] / p[1]


def estimate(mean, scale=1.0, **goal):
    return afe.estimate(jnp.sum, Gaussian([mean], scale), key=KEY, max_pulls=1e17, **goal)


def threshold(mean, tau, **goal):
    return afe.threshold(jnp.sum, Gaussian([mean]), tau, key=KEY, **goal)


def stopped(status, remedy, run, *arguments, **options):
    with pytest.warns(RuntimeWarning, match=f"{status.name}: .*{remedy}") as caught:
        result = run(*arguments, **options)
    assert result.status == status and not result.ok
    assert caught[0].filename == __file__ and result.message in str(result)
    return result


def test_a_goal_that_no_count_would_meet_needs_epsilon():
    stopped(Status.NEEDS_EPSILON, "Give epsilon", estimate, 0.0, rtol=0.1)
    assert estimate(0.0, rtol=0.1, epsilon=0.01).ok
    stopped(Status.NEEDS_EPSILON, "Give epsilon", threshold, 1.0, 1.0)
    assert threshold(1.0, 1.0, epsilon=0.01).ok


@pytest.mark.parametrize("goal", ["epsilon", "rtol"])
def test_a_goal_that_costs_too_much_gets_a_forecast(goal):
    remedy = r"larger epsilon or rtol.*about \d.\de\+2[01] samples"
    assert holds(stopped(Status.TOO_MANY_PULLS, remedy, estimate, 1.0, **{goal: 1e-10}), 1)
    assert estimate(1.0, **{goal: 1e-5}).ok


@pytest.mark.end_to_end
def test_a_budget_lifts_an_oracles_own_limit():
    oracle = coins(0.3, 0.5)
    oracle.pull_limit = 50
    stopped(Status.TOO_MANY_PULLS, "max_pulls", afe.estimate, jnp.sum, oracle, epsilon=0.1)
    assert afe.estimate(jnp.sum, oracle, epsilon=0.1, max_pulls=1e5).ok


def test_a_goal_below_float64_is_refused_at_once():
    result = stopped(Status.BELOW_PRECISION, "larger epsilon", estimate, 1e9, epsilon=1e-7)
    assert result.total_pulls == 1 and holds(result, 1e9)
    stopped(Status.BELOW_PRECISION, "larger epsilon", threshold, 1e12, 1e12, epsilon=1e-9)
    assert estimate(1e9, epsilon=1e-3).ok and estimate(0.0, epsilon=1e-7).ok


def test_an_invalid_argument_under_jit_is_named_outside_it():
    result = jax.jit(lambda epsilon: estimate(1.0, epsilon=epsilon))(-1.0)
    assert result.status == Status.INVALID_ARGUMENT and "outside them" in result.message
    with pytest.raises(ValueError, match="epsilon must be"):
        estimate(1.0, epsilon=-1.0)


def test_a_spent_budget_says_what_the_goal_would_take():
    result = afe.estimate(jnp.sum, Gaussian([1.0]), key=KEY, epsilon=1e-3, max_pulls=1e4)
    assert result.status == Status.BUDGET_EXHAUSTED and result.certified and holds(result, 1)
    forecast = float(result.message.split("about ")[1].split()[0])
    assert estimate(1.0, epsilon=1e-3).total_pulls == pytest.approx(forecast, rel=0.5)


def coins(*rates):
    rng = np.random.default_rng(0)
    return Callback(lambda arm, count: rng.random(count) < rates[arm], 2, UNIT, progress=False)


@pytest.mark.end_to_end
def test_a_denominator_that_is_always_zero_stops_names_its_arm_and_can_go_on():
    oracle = coins(0.1, 0)
    result = stopped(Status.UNBOUNDED, "at arm 1", afe.estimate, ratio, oracle, epsilon=0.1)
    assert 1e6 <= result.total_pulls < 3e6 and not result.certified
    assert "without an interval" in result.caveat
    assert stopped(Status.UNBOUNDED, "resume", oracle.resume).total_pulls > 4 * result.total_pulls


def test_a_study_with_a_rare_denominator_stops_and_then_finishes():
    def finish():
        while not study.done:
            for arm, count in enumerate(study.ask()):
                study.tell_summary(arm, count, rng.binomial(count, rates[arm]) / max(count, 1))
        return study.result

    rng, rates, study = np.random.default_rng(0), [0.1, 0], afe.Study(ratio, 2, UNIT, rtol=0.5)
    stopped(Status.UNBOUNDED, "refine.*at arm 1", finish)
    study.refine()
    rates[1] = 0.5
    assert finish().ok


@pytest.mark.end_to_end
def test_a_budget_that_ends_with_no_finite_interval_does_not_blame_the_tolerance():
    result = afe.estimate(ratio, Bernoulli([0.1, 0]), key=KEY, epsilon=0.1, max_pulls=1e4)
    assert result.status == Status.BUDGET_EXHAUSTED
    assert "wider tolerance would not help" in result.message and result.means[1] == 0


@pytest.mark.parametrize(
    ("odd", "status"), [(np.nan, Status.NONFINITE), (2.0, Status.OUT_OF_RANGE)]
)
@pytest.mark.end_to_end
def test_a_bad_sample_voids_the_interval_and_going_on_is_not_certified(odd, status):
    first = iter([odd])
    oracle = Callback(lambda arm, count: np.full(count, next(first, 0.5)), 2, UNIT, progress=False)
    with pytest.warns(RuntimeWarning, match="Arm 0 has"):
        result = afe.estimate(ratio, oracle, epsilon=0.1)
    assert result.status == status and result.low == -np.inf and not result.certified
    resumed = oracle.resume()
    assert resumed.ok and not resumed.certified and "was dropped" in resumed.caveat
    assert afe.estimate(ratio, oracle, epsilon=0.1).certified  # the source is mended by now


TIED = {
    "estimate": lambda oracle: afe.estimate(jnp.sum, oracle, key=KEY, epsilon=0.1),
    "algorithm 3": lambda oracle: afe.paper.estimate_heteroskedastic(
        jnp.sum, oracle, key=KEY, epsilon=0.1
    ),
}


@pytest.mark.parametrize("name", TIED)
def test_ties_withdraw_certified_and_nothing_but_ties_stops_the_run(name):
    def run(*scales):
        return TIED[name](Gaussian([1.0, 2.0], scales, known_scale=False))

    assert (plain := run(1, 1)).certified and plain.caveat == ""
    with pytest.warns(RuntimeWarning, match="Equal samples came from arm 1,"):
        tied = run(1, 0)
    assert tied.ok and not tied.certified and "Bounded(low, high)" in tied.caveat
    flat = stopped(Status.NO_VARIATION, "Bounded", run, 0, 0)
    assert not flat.certified and flat.total_pulls < 1e4 and flat.low == -np.inf


@pytest.mark.end_to_end
def test_ties_under_the_normal_guarantee_are_named():
    oracle = Gaussian([1.0, 2.0], [1, 0], known_scale=False)
    result = afe.estimate(jnp.sum, oracle, key=KEY, epsilon=0.1, guarantee="normal")
    assert result.ok and not result.certified
    assert "All samples of arm 1 were equal" in result.caveat
    assert "normal approximation" in result.caveat


@pytest.mark.parametrize("digits", [".2f", ".3f", ".2g"])
def test_a_summary_that_is_rounded_as_reports_print_it_is_taken(digits):
    study = afe.Study(ratio, 2, UNIT, rtol=0.5)
    for count, hits in [(2, 1), (7, 3), (30, 1), (30, 15), (31, 10), (1000, 1), (1000, 999)]:
        samples = np.arange(count) < hits
        mean, variance = (float(format(x, digits)) for x in (samples.mean(), samples.var(ddof=1)))
        study.tell_summary(0, count, mean, variance)
        study.tell_summary(0, count, mean, float(format(samples.std(ddof=1), digits)) ** 2)
    assert study.result.pulls[0] + study.reserve[0] == 4200
    with pytest.raises(ValueError, match="not a standard deviation"):
        study.tell_summary(0, 30, 0.33, 0.3)
