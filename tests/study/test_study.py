import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from tests.anytime.rig import (
    RATES,
    SCALE,
    TRUTH,
    WEIGHTS,
    finish_study,
    new_study,
    reliability,
    summarize_round,
    summarize_to_end,
    tell_some,
)
from tests.support import KEY, assert_rate_at_most, assert_same_run, ever_misses, holds


def test_it_costs_little_more_than_estimate():
    class Exact(afe.oracles.Oracle):
        n, noise = 3, afe.noise.SubGaussian(1)

        def draw(self, key, counts):
            return afe.oracles.Batch(mean=jnp.asarray(RATES))

    study = afe.Study(jnp.sum, 3, noise=Exact.noise, epsilon=1e-3, costs=[1, 4, 9])
    while not study.done:
        for arm, count in enumerate(study.ask()):
            study.tell_summary(arm, count, RATES[arm])
    direct = afe.estimate(jnp.sum, Exact(), key=KEY, epsilon=1e-3, costs=[1, 4, 9])
    # It keeps a fifth of δ back, for `refine`.
    assert study.result.ok and study.result.value == pytest.approx(direct.value)
    np.testing.assert_allclose(study.result.pulls / direct.pulls, 1.05, atol=0.02)


def test_order_pieces_and_summaries_do_not_matter():
    whole, pieces, summaries = new_study(), new_study(), new_study()
    rng = np.random.default_rng(0)
    while not whole.done:
        batches = [rng.random(count) < rate for count, rate in zip(whole.ask(), RATES, strict=True)]
        parts = [(arm, part) for arm in range(3) for part in np.array_split(batches[arm], 3)]
        assert pieces.ask().tolist() == summaries.ask().tolist() == whole.ask().tolist()
        for index in rng.permutation(len(parts)):
            pieces.tell(*parts[index])
        for arm, batch in enumerate(map(pd.Series, batches)):
            whole.tell(arm, batch)
            summaries.tell_summary(arm, len(batch), batch.mean(), batch.var() if arm else None)
    assert whole.result.ok and whole.ask().tolist() == [0, 0, 0]
    assert_same_run(pieces.result, whole.result)
    assert_same_run(summaries.result, whole.result)


@pytest.mark.slow
def test_refining_keeps_the_samples_and_the_guarantee():
    misses, ratios = [], []
    for seed in range(100):
        study = finish_study(new_study(epsilon=0.03, delta=0.3), seed)
        before = study.result.total_pulls
        study.refine(epsilon=0.01)
        assert not study.done and study.result.total_pulls == before
        result = finish_study(study, seed).result
        assert result.ok and result.high - result.low <= 0.02
        misses.append(ever_misses(result, TRUTH))
        ratios.append(result.total_pulls / before)
    assert_rate_at_most(misses, 0.3)
    assert np.median(ratios) < 1.5 * 3**2


@pytest.mark.parametrize("epsilon", [0.02, 1e-3])
def test_halving_epsilon_costs_little_more_than_a_direct_run(epsilon):
    refined, direct = [], []
    for seed in range(20):
        study = summarize_to_end(new_study(epsilon), seed)
        study.refine(epsilon / 2)
        refined.append(summarize_to_end(study, seed + 100).result.total_pulls)
        direct.append(summarize_to_end(new_study(epsilon / 2), seed).result.total_pulls)
    assert np.mean(direct) < np.mean(refined) < 1.4 * np.mean(direct)


def test_the_interval_is_useful_part_of_the_way_through():
    rng, study = np.random.default_rng(0), new_study(epsilon=1e-5)
    while study.result.total_pulls < 1e7:
        summarize_round(study, rng)
        result = study.result
        if result.total_pulls > 1e4:
            at_best = afe.theory.limit(reliability, RATES, SCALE, 1.0, args=(WEIGHTS,))
            assert holds(result, TRUTH)
            assert result.high - result.low < 2 * 2.5 * np.sqrt(at_best / result.total_pulls)


def test_refining_a_budget_a_threshold_or_an_open_round():
    study = finish_study(new_study(epsilon=0.01, max_pulls=500))
    assert study.result.status == afe.Status.BUDGET_EXHAUSTED
    with pytest.raises(ValueError, match="already asked for"):
        study.refine(max_pulls=100)
    study.refine(max_pulls=None)
    tell_some(study)
    owed = study.ask()
    study.refine(0.02)
    assert study.ask().tolist() == owed.tolist() and finish_study(study).result.ok
    study.refine(0.5)
    assert study.done and study.result.ok

    study.refine(epsilon=None, tau=TRUTH + 0.01)
    assert finish_study(study).result.decision == -1


def test_finite_arms_are_never_asked_for_more_than_they_have():
    items = [[1, 0, 1, 1, 0], [1], [0] * 30 + [1]]
    study = afe.Study(jnp.sum, 3, afe.noise.Bounded(0, 1), epsilon=1e-6, sizes=[5, 1, 31])
    while not study.done:
        for arm, count in enumerate(study.ask()):
            study.tell(arm, (items[arm].pop() for _ in range(count)))
    assert study.result.value == pytest.approx(1.6 + 1 / 31) and not any(items)


@pytest.mark.parametrize(
    ("arm", "samples", "message"),
    [
        (1, [np.nan], "Arm 1 .* NaN"),
        (1, [None], "Arm 1 .* missing"),
        (1, pd.Series([True, None], dtype="boolean"), "Arm 1 .* missing"),
        (1, np.ma.masked_all(1), "Arm 1 .* missing"),
        (2, [1.01], "Arm 2 .* outside its declared range"),
        (0, np.zeros((2, 2)), "arm 0 .* flat"),
        (0, ["maybe"], "arm 0 must hold real numbers"),
        (3, [1], "no arm 3"),
        (-1, [1], "no arm -1"),
        ("a", [], "no arm 'a'"),
    ],
)
def test_a_bad_tell_names_the_arm_and_changes_nothing(arm, samples, message):
    study, untouched = new_study(), new_study()
    for _ in range(8):
        tell_some(study), tell_some(untouched)
    with pytest.raises((ValueError, TypeError), match=message):
        study.tell(arm, samples)
    assert_same_run(finish_study(study).result, finish_study(untouched).result)


def test_bad_summaries_and_settings_are_refused():
    study = new_study()
    for _ in range(30):
        tell_some(study)
    with pytest.raises(ValueError, match="Arm 0 has variance"):
        study.tell_summary(0, 2, 0.5, variance=0.9)
    with pytest.raises(ValueError, match="mean of arm 0 must be finite"):
        study.tell_summary(0, 2, np.nan)
    with pytest.raises(ValueError, match="takes no rtol"):
        new_study(tau=0.5, rtol=0.1)
    with pytest.raises(ValueError, match="Say when to stop"):
        afe.Study(jnp.sum, 3, afe.noise.Bounded(0, 1))


def test_it_accepts_booleans_lists_scalars_and_nothing():
    study = new_study()
    study.tell(0, [])
    study.tell(np.int64(0), True)
    study.tell(1, [False])
    assert study.result.total_pulls == 2 and study.result.rounds == 0
    assert holds(study.result, TRUTH) and "1 sample owed" in repr(study)


def test_with_no_interval_it_prints_what_to_do():
    study = new_study()
    assert "Nothing has been told" in str(study) and "Call ask()" in str(study)
    study.tell(0, [1])
    assert "first round is not complete" in str(study) and "nan" not in str(study)
    assert "f(mu) = " in str(finish_study(study))
