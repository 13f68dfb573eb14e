"""Intervals from samples that are already in hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from tests.support import assert_rate_at_most, assert_same_run, only_quick

COIN = afe.noise.Bounded(0, 1)
TESTS = pd.Series({"pump": 50, "seal": 200, "valve": 100})
PASSES = pd.Series({"pump": 47, "seal": 193, "valve": 91})
GUARANTEES = "bootstrap", "normal", "proved"


def share(p):
    return p[0] / (p[0] + p[1])


def prove(f, count, mean, variance=None, delta=0.05):
    return afe.analyze_summary(f, count, mean, COIN, variance, guarantee="proved", delta=delta)


def sheet(seed=0):
    passed = np.concatenate([np.arange(TESTS[part]) < PASSES[part] for part in TESTS.index])
    table = pd.DataFrame({"part": TESTS.index.repeat(TESTS), "passed": passed})
    return table.sample(frac=1, random_state=seed)


def test_no_failures_give_the_exact_bound():
    result = afe.analyze_summary(
        jnp.prod, [50, 100, 200], [1, 1, 1], COIN, side="lower", delta=0.05
    )
    assert result.method == "bootstrap" and result.ok and not result.certified
    assert result.low == pytest.approx(0.05 ** (1 / 50), abs=0.004)


@pytest.mark.parametrize("guarantee", only_quick([None, "normal", "proved"], [None]))
def test_the_same_data_give_the_same_interval(guarantee):
    options = {"guarantee": guarantee, "side": "lower", "delta": 0.05}
    rows, other = sheet(), sheet(1)
    result = afe.analyze(jnp.prod, rows.passed, rows.part, **options)
    assert result.ok and result.pulls.tolist() == [50, 200, 100]
    assert 0.5 < result.low < (PASSES / TESTS).prod() - 0.04
    words, figures = other.passed.map({True: "yes", False: "No"}), rows.groupby("part").passed
    rounded = (PASSES / TESTS).round(3)[::-1]
    for same in (
        afe.analyze(jnp.prod, words, other.part, **options),
        afe.analyze(jnp.prod, other.passed.tolist(), other.part.tolist(), COIN, **options),
        afe.analyze_summary(jnp.prod, TESTS.to_dict(), rounded.to_dict(), COIN, **options),
        afe.analyze_summary(jnp.prod, rows.part.value_counts(), rounded, COIN, **options),
        afe.analyze_summary(jnp.prod, TESTS, figures.mean(), COIN, figures.var(), **options),
    ):
        assert_same_run(result, same)


def test_numbers_get_the_delta_method():
    rng, arm = np.random.default_rng(0), np.arange(30_000) % 3
    values = pd.Series(rng.normal(2.0 + arm, 1.0))
    result, by_arm = afe.analyze(jnp.prod, values, arm, delta=0.05), values.groupby(arm)
    mean, unknown = by_arm.mean(), afe.noise.Unknown()
    error = mean.prod() * np.sqrt((by_arm.var() / mean**2).sum() / 10_000)
    assert result.ok and result.value == pytest.approx(mean.prod(), abs=0.05 * error)
    assert 1 <= (result.high - result.low) / (2 * 1.96 * error) < 1.05
    same = afe.analyze_summary(jnp.prod, 10_000, mean, unknown, by_arm.var(), delta=0.05)
    assert same.low == pytest.approx(result.low, abs=0.01 * error)
    tests = [afe.analyze(jnp.prod, values, arm, delta=0.05, tau=tau) for tau in (23, 24, 25)]
    assert [(test.decision, test.ok) for test in tests] == [(1, True), (0, False), (-1, True)]


@pytest.mark.parametrize(
    ("count", "mean", "options", "message"),
    [
        ([50, 0, 20], [1, np.nan, 1], {}, "depends on an arm with no samples.*none: 1"),
        ([0, 0, 0], [1, 1, 1], {}, "no samples"),
        ([50, 2.5, 20], [1, 1, 1], {}, r"whole and at least 0, but count\[1\] is 2.5"),
        ([50, 3, 20], [1, 0.5, 1], {}, 'no such samples.*guarantee="normal"'),
        ([50, 3, 20], [1, 2, 1], {}, "outside its declared range"),
        ([50, 3, 20], [1, np.nan, 1], {}, "finite"),
        ([50, 3], [1, 1, 1], {}, "one per arm"),
        (TESTS, PASSES, {}, "Arm 'pump' has the mean 47"),
        (100, 0.9, {}, r"shape \(1,\) for one arm"),
        (TESTS, {"pump": 1, "seal": 1}, {}, "lacks valve"),
        ([50, 4, 20], [1, 0.5, 1], {"variance": [0, 0.1]}, "an entry for each arm"),
        (4, [1, 0.5, 1], {"variance": [0, 0.1, 0], "guarantee": "bootstrap"}, "too small"),
    ],
)
def test_bad_figures_are_refused(count, mean, options, message):
    with pytest.raises(ValueError, match=message):
        afe.analyze_summary(jnp.prod, count, mean, COIN, **options)


@pytest.mark.parametrize("slip", ["Pump", "pump."])
def test_a_mistyped_label_is_not_silently_an_arm(slip):
    with pytest.warns(UserWarning, match="look alike"):
        afe.analyze(jnp.prod, [True] * 3, ["pump", slip, "seal"], side="lower")


def test_other_words_are_refused_with_a_remedy():
    rows = sheet()
    words = rows.passed.map({True: "pass", False: "fail"})
    with pytest.raises(TypeError, match='values == "pass"'):
        afe.analyze(jnp.prod, words, rows.part)
    assert afe.analyze(jnp.prod, words == "pass", rows.part, side="lower").ok


@pytest.mark.end_to_end
def test_scores_between_the_ends_get_the_normal_approximation():
    scores, arms = np.arange(30) / 30, np.arange(30) % 3
    with pytest.raises(ValueError, match='guarantee="normal"'):
        afe.analyze(jnp.prod, scores, arms, COIN, guarantee="bootstrap")
    assert "normal approximation" in afe.analyze(jnp.prod, scores, arms, COIN).caveat
    assert afe.analyze_summary(jnp.prod, [50, 3, 20], [1, 0.5, 1], COIN, guarantee="normal").ok


@pytest.mark.end_to_end
@pytest.mark.parametrize("guarantee", GUARANTEES)
def test_an_arm_that_f_ignores_needs_no_samples(guarantee):
    def run(count, mean, weights):
        options = {"args": (np.array(weights),), "guarantee": guarantee}
        return afe.analyze_summary(jnp.dot, count, mean, COIN, **options)

    result = run([50, 0, 20], [0.9, np.nan, 0.5], [1.0, 0, 2])
    assert result.pulls.tolist() == [50, 0, 20] and np.isnan(result.means[1])
    assert result.certified == (guarantee == "proved")
    assert result.low == pytest.approx(run([50, 20], [0.9, 0.5], [1.0, 2]).low)
    with pytest.raises(ValueError, match="depends on an arm"):
        afe.analyze_summary(jnp.max, [50, 0], [0.9, 0], COIN, guarantee=guarantee)


@pytest.mark.end_to_end
@pytest.mark.parametrize("guarantee", GUARANTEES)
def test_classes_are_read_by_name(guarantee):
    def gap(p):
        return p[0, 0] / p[0, 2] - p[1, 0]

    rng, names = np.random.default_rng(0), ["win", "draw", "loss"]
    team, outcome = pd.Series(["a", "b"] * 900), pd.Series(rng.choice(names, 1800))
    noise, counts = afe.noise.Categorical(names), pd.crosstab(team, outcome)
    result = afe.analyze(gap, outcome, team, noise, guarantee=guarantee)
    assert result.low < 2 / 3 < result.high < result.low + 1.5
    count, shares = counts.sum(axis=1), counts / 900
    assert_same_run(result, afe.analyze_summary(gap, count, shares, noise, guarantee=guarantee))


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "noise",
    [
        afe.noise.SubGaussian(1.0),
        afe.noise.FiniteVariance(1.0),
        afe.noise.UnknownGaussian(),
        afe.noise.Bounded(-5, 9),
    ],
    ids=lambda noise: type(noise).__name__,
)
def test_every_noise_model_has_a_proof_from_rows_or_figures(noise):
    def f(mu):
        return {"gap": mu["x"][1] - mu["y"][0], "sum": mu["x"].sum()}

    rng, arm = np.random.default_rng(0), np.arange(8000) % 2
    rows = pd.DataFrame({"x": rng.normal(2.0 + arm), "y": rng.normal(size=8000)})
    result, by_arm = afe.analyze(f, rows, arm, noise, guarantee="proved"), rows.groupby(arm)
    assert result.certified and 2.6 < result.low["gap"] < 3 < result.high["gap"] < 3.4
    covariance = by_arm.cov().to_numpy().reshape(2, 2, 2)
    same = afe.analyze_summary(f, 4000, by_arm.mean(), noise, covariance, guarantee="proved")
    assert same.low["gap"] == pytest.approx(float(result.low["gap"]))


@pytest.mark.end_to_end
def test_a_proof_for_parts_in_series_matches_the_best_study():
    """A study with uniform allocation, told the single samples, proves about 0.90."""
    failures = np.array([0, 1, 0, 2, 0, 0, 1, 0, 0, 1, 0, 2, 0, 1, 0, 0])
    options = {"guarantee": "proved", "delta": 0.05}
    result = afe.analyze_summary(jnp.prod, 200, 1 - failures / 200, COIN, **options)
    assert result.total_pulls == 3200 and result.low > 0.89


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("f", "rates", "count", "study"),
    [
        (jnp.mean, [0.5, 0.4, 0.6, 0.5], 500, 0.054),
        (jnp.mean, [0.01, 0, 0.02, 0.05], 500, 0.0148),
        (share, [0.3, 0.5], 1000, 0.060),
    ],
)
def test_a_proof_from_classes_is_as_narrow_as_a_betting_study(f, rates, count, study):
    """`study` is the mean width of one with uniform allocation, told the single samples."""
    passes = np.random.default_rng(0).binomial(count, rates, (40, len(rates)))
    results = [prove(f, count, own / count) for own in passes]
    assert all(one.certified and (one.pulls == count).all() for one in results)
    assert np.mean([one.high - one.low for one in results]) < study
    rows = (np.arange(count)[None] < passes[0, :, None]).ravel()
    order = np.random.default_rng(0).permutation(rows.size)
    for values in (rows, 1.0 * rows):
        same = afe.analyze(f, values[order], order // count, COIN, guarantee="proved", delta=0.05)
        assert_same_run(results[0], same)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("f", "n", "least", "most"), [(jnp.mean, 4, 0.06, 0.08), (share, 2, 1, np.inf)]
)
def test_bets_that_rule_out_every_value_give_a_wide_interval(f, n, least, most, monkeypatch):
    class PassesFirst(np.random.Generator):
        def hypergeometric(self, own, others, wanted):
            return np.minimum(own, wanted)

    monkeypatch.setattr(np.random, "default_rng", lambda seed: PassesFirst(np.random.PCG64(seed)))
    mean = np.array([0.3, 0.7] * (n // 2))
    result = prove(f, 500, mean)
    assert result.ok and result.low < f(mean) < result.high
    assert least <= result.high - result.low <= most


@pytest.mark.end_to_end
def test_a_ratio_whose_denominator_may_change_sign_has_a_proof_under_jit():
    def run(mean):
        return prove(lambda p: p[0] / (p[1] - 0.2), 1000, mean)

    result = jax.jit(run)(np.array([0.3, 0.8]))
    assert result.ok and result.method == "anytime" and 0.3 < result.low < 0.5 < result.high < 0.7


def over_runs(f, noise, **options):
    def run(count, mean, variance=None):
        return afe.analyze_summary(f, count, mean, noise, variance, **options)

    return jax.jit(jax.vmap(run))


@pytest.mark.end_to_end
def test_traced_figures_that_are_bad_set_the_status():
    count = np.array([[50, 200, 100], [50, 2.5, 100], [50, 0, 100], [3, 200, 100]])
    mean = np.tile(PASSES / TESTS, (4, 1))
    results = over_runs(jnp.prod, COIN, guarantee="normal")(count, mean)
    assert_same_run(
        results[0], afe.analyze_summary(jnp.prod, TESTS, mean[0], COIN, guarantee="normal")
    )
    assert results.status[1:].tolist() == [afe.Status.INVALID_ARGUMENT] * 2 + [
        afe.Status.NOT_CLASSES
    ]
    assert np.isinf(results.low[1:]).all()
    with pytest.raises(TypeError, match="guarantee="):
        over_runs(jnp.prod, COIN)(count, mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "guarantee", "most"),
    [
        (jnp.prod, "bootstrap", 1.4),
        (jnp.prod, "normal", 1.4),
        (jnp.prod, "proved", 4),
        (jnp.sum, "proved", 2.6),
        (share, "proved", 1.6),
    ],
)
def test_each_end_covers_for_pass_fail_samples(f, guarantee, most):
    rates, count = np.array([0.9, 0.6, 0.97]), np.tile([500.0, 1000, 2000], (300, 1))
    mean = np.random.default_rng(0).binomial(count.astype(int), rates) / count
    results = over_runs(f, COIN, guarantee=guarantee, delta=0.3)(count, mean)
    assert_rate_at_most(results.low > f(rates), 0.15)
    assert_rate_at_most(results.high < f(rates), 0.15)
    error = np.sqrt((jax.grad(f)(rates) ** 2 * rates * (1 - rates) / count[0]).sum())
    assert results.ok.all() and np.mean(results.high - results.low) < most * 2 * 1.04 * error


@pytest.mark.slow
@pytest.mark.parametrize("count", [[50] * 4, [16, 29, 70, 300]])
@pytest.mark.parametrize("inside", [0, 0.7])
def test_each_end_covers_when_the_data_choose_the_proof(count, inside):
    """About `inside` samples of a data set are not at an end, so half of them may be classes."""
    rng, rates, chance = np.random.default_rng(0), [0.5, 0.1, 0.8, 0.5], inside / sum(count)
    truth, ends = (1 - chance) * np.mean(rates) + chance * 0.4, []
    for _ in range(200):
        arms = [
            np.where(rng.random(size) < chance, 0.4, rng.random(size) < rate)
            for size, rate in zip(count, rates, strict=True)
        ]
        mean, variance = [x.mean() for x in arms], [x.var(ddof=1) for x in arms]
        result = prove(jnp.mean, count, mean, variance, delta=0.3)
        ends.append((result.low, result.high))
    low, high = np.array(ends).T
    assert_rate_at_most(low > truth, 0.15)
    assert_rate_at_most(high < truth, 0.15)
    hoeffding = np.sqrt(np.log(2 / 0.3) * np.sum(1 / np.array(count)) / 32)
    assert np.mean(high - low) < 1.5 * 2 * hoeffding


@pytest.mark.slow
def test_a_bet_that_follows_a_gaussian_variance_covers():
    samples = np.random.default_rng(0).normal(size=(2000, 2, 400)) * np.array([[[1], [3]]])
    run = over_runs(jnp.sum, afe.noise.UnknownGaussian(), guarantee="proved", delta=0.3)
    results = run(np.full((2000, 2), 400), samples.mean(axis=2), samples.var(axis=2, ddof=1))
    assert_rate_at_most(results.low > 0, 0.15)
    assert_rate_at_most(results.high < 0, 0.15)
    chernoff = np.sqrt(2 * np.log(2 / 0.3) * 10 / 400)
    assert np.mean(results.high - results.low) < 1.5 * 2 * chernoff


@pytest.mark.slow
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_the_mixture_of_bets_covers_skewed_scores(side):
    scores = np.random.default_rng(0).beta(0.1, 0.9, (2000, 2, 150))
    run = over_runs(jnp.mean, COIN, guarantee="proved", delta=0.3, side=side)
    results = run(np.full((2000, 2), 150), scores.mean(axis=2), scores.var(axis=2, ddof=1))
    end = results.low if side == "lower" else results.high
    assert_rate_at_most((end > 0.1) if side == "lower" else (end < 0.1), 0.3)
    hoeffding = np.sqrt(np.log(1 / 0.3) / 600)
    assert results.certified.all() and np.abs(end - results.value).mean() < hoeffding
