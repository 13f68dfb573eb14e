"""Classes are told as they are stored, and the bootstrap's door takes nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import afe_jax as afe
from tests.support import assert_rate_at_most, keys, over_keys

NAMES = ["win", "draw", "loss"]
GAMES = afe.noise.Categorical(NAMES)
CHANCES = np.array([[0.6, 0.3, 0.1], [0.2, 0.1, 0.7]])
TOLD = ["loss", "win", "win", "draw", "win"]
COIN = afe.noise.Bounded(0, 1)


def lead(p):
    return (p[:, 0] - p[:, 2]).sum()


def new_study(noise=GAMES):
    return afe.Study(lead, 2, noise, max_pulls=400)


def held(study):
    """Arm 0's samples, before any round has taken them."""
    return study._ledger.reserve.fresh[0][0]


@pytest.mark.parametrize(
    "samples",
    [
        TOLD,
        [2, 0, 0, 1, 0],
        [" loss", "\uff57in\xa0", "0", "1", "win"],
        pd.Series(TOLD, dtype="category"),
        pd.DataFrame({"outcome": TOLD}),
        pl.Series(TOLD),
        pd.get_dummies(pd.Series(TOLD)),
        np.eye(3)[[2, 0, 0, 1, 0]],
    ],
)
def test_a_class_is_told_as_it_is_stored(samples):
    study = new_study()
    study.tell(0, samples)
    np.testing.assert_array_equal(held(study), np.eye(3)[[2, 0, 0, 1, 0]])


@pytest.mark.parametrize("names", [[3, 1, 2], ["3", "1", "2"], ["3+", "1", "2"]])
def test_names_that_are_numbers_are_their_own_codes(names):
    study = new_study(afe.noise.Categorical(names))
    study.tell(0, [1, 2, 2])
    np.testing.assert_array_equal(held(study).sum(axis=0), [0, 1, 2])


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (["win", "tie"], "'tie' in row 1"),
        (["yes", "no"], "'yes' in row 0"),
        ([0, 3], "3 in row 1"),
        (["win", None], "missing"),
        (pd.DataFrame({"win": [1], "tie": [0]}), "'tie'"),
        (CHANCES, "must be one class"),
        (pd.Series(TOLD).value_counts(), "value_counts"),
    ],
)
def test_what_is_no_class_is_refused(samples, message):
    study = new_study()
    with pytest.raises(ValueError, match=message):
        study.tell(0, samples)
    assert not study._ledger.reserve.fresh


@pytest.mark.parametrize("classes", [1, ["a", "a"], {"a", "b"}, "win", 2.5, 10**12])
def test_classes_are_a_list_or_a_number(classes):
    with pytest.raises(ValueError, match="different names"):
        afe.noise.Categorical(classes)


@pytest.mark.parametrize(
    "mean", [[0.67, 0, 0.33], {"loss": 1 / 3, "win": 2 / 3}, pd.Series({"loss": 0.33, "win": 0.67})]
)
def test_a_summary_of_classes_is_their_tally(mean):
    study = new_study()
    study.tell_summary(0, 3, mean)
    rows = np.eye(3)[[0, 0, 2]]
    np.testing.assert_allclose(held(study).mean, rows.mean(axis=0))
    np.testing.assert_allclose(held(study).sum_squares, 2 * np.cov(rows.T), atol=1e-15)
    with pytest.raises(ValueError, match="no such samples"):
        study.tell_summary(0, 3, [0.5, 0.5, 0])


def test_a_saved_study_keeps_its_classes(tmp_path):
    study = new_study()
    study.tell(0, TOLD)
    study.save(path := tmp_path / "games.npz")
    with pytest.raises(ValueError, match="differs"):
        afe.Study.load(path, lead, noise=afe.noise.Categorical(sorted(NAMES)))
    for loaded in afe.Study.load(path, lead), afe.Study.load(path, lead, noise=GAMES):
        loaded.tell(0, "draw")
        np.testing.assert_array_equal(loaded._ledger.reserve.fresh[0][1], [[0, 1, 0]])


def test_the_oracle_draws_the_multinomial_law():
    oracle = afe.oracles.Categorical(pd.DataFrame(CHANCES, columns=NAMES))
    assert oracle.noise.classes == tuple(NAMES)
    batch = jax.jit(jax.vmap(lambda key: oracle.draw(key, jnp.array([50.0, 50]))))(keys(4000))
    np.testing.assert_allclose(batch.mean.mean(axis=0), CHANCES, atol=4 * (0.25 / 200_000) ** 0.5)
    np.testing.assert_allclose(batch.sum_squares.mean(axis=0) / 49, oracle.covariance, atol=0.003)
    np.testing.assert_allclose(50 * np.cov(batch.mean[:, 0].T), oracle.covariance[0], atol=0.025)
    with pytest.raises(ValueError, match="1 for each arm"):
        afe.oracles.Categorical(CHANCES.T)


def test_the_bootstrap_takes_only_the_ends_of_the_range():
    study = afe.Study(jnp.prod, 2, COIN, max_pulls=400, guarantee="bootstrap")
    for tell in (
        lambda study: study.tell(0, [1, 0.5, 0]),
        lambda study: study.tell_summary(0, 3, 0.5),
        lambda study: study.tell_summary(0, 4, 0.5, 0.1),
    ):
        with pytest.raises(ValueError, match='guarantee="normal"'):
            tell(study)
        assert not study._ledger.reserve.fresh
        tell(afe.Study(jnp.prod, 2, COIN, max_pulls=400, guarantee="normal"))
    study.tell_summary(0, 7, 0.43, 0.29)
    assert held(study).mean == 3 / 7
    table = afe.oracles.Population([0, 1, 0.5, 1], [0, 0, 1, 1], COIN)
    with pytest.raises(ValueError, match=r'Arm 1 has the value 0.5.*guarantee="normal"'):
        afe.estimate(jnp.prod, table, key=keys(1)[0], max_pulls=3, guarantee="bootstrap")


@pytest.mark.end_to_end
def test_the_bootstrap_refuses_a_callbacks_and_a_sheets_other_values():
    oracle = afe.oracles.Callback(lambda _, count: np.full(count, 0.5), 2, COIN, progress=False)
    with pytest.warns(RuntimeWarning, match='guarantee="normal"'):
        result = afe.estimate(jnp.prod, oracle, max_pulls=400, guarantee="bootstrap")
    assert result.status == afe.Status.NOT_CLASSES
    study = afe.Study.from_rows(jnp.prod, [0, 1] * 9, COIN, max_pulls=8, guarantee="bootstrap")
    rows = study.ask_rows()
    with pytest.raises(ValueError, match=f"Row {rows[0]} has the value 0.5"):
        study.tell_rows(rows, np.full(rows.size, 0.5))
    np.testing.assert_array_equal(study.ask_rows(), rows)


def season(rows=600):
    rng, team = np.random.default_rng(0), np.arange(rows) % 2
    outcome = [rng.choice(NAMES, p=CHANCES[arm]) for arm in team]
    sheet = pd.DataFrame({"team": team, "outcome": outcome}, [f"g{i}" for i in range(rows)])
    return sheet, lead(pd.crosstab(sheet.team, sheet.outcome, normalize="index")[NAMES].values)


@pytest.mark.end_to_end
@pytest.mark.parametrize("source", ["Simulator", "Callback", "Population", "Items"])
def test_every_oracle_takes_classes(source):
    (sheet, truth), rng, f = season(), np.random.default_rng(1), lead
    if source == "Simulator":
        logits, truth = jnp.log(CHANCES), 0
        oracle = afe.oracles.Simulator(lambda k, i: jax.random.categorical(k, logits[i]), 2, GAMES)
    elif source == "Callback":
        draw, truth = lambda arm, count: rng.choice(NAMES, count, p=CHANCES[arm]), 0
        oracle = afe.oracles.Callback(draw, 2, GAMES, progress=False)
    elif source == "Population":
        oracle = afe.oracles.Population(sheet.outcome[::-1], sheet.team, GAMES)
    else:
        oracle, f = afe.oracles.Items(sheet.outcome, GAMES), lambda rows: lead(rows) / 300
    result = afe.estimate(f, oracle, key=keys(1)[0], max_pulls=400)
    assert result.certified and result.low <= truth <= result.high < result.low + 0.7
    if source != "Items":
        np.testing.assert_allclose(result.means, CHANCES, atol=0.12)


@pytest.mark.end_to_end
@pytest.mark.parametrize("by_item", [False, True])
def test_a_sheet_of_class_names_is_told_as_it_is(by_item, tmp_path):
    sheet, truth = season()
    if by_item:
        f = lambda rows: lead(rows) / 300  # noqa: E731
        guesses = pd.DataFrame(CHANCES[sheet.team], sheet.index, NAMES)[sorted(NAMES)]
        study = afe.Study.from_metric(f, sheet, GAMES, guesses, max_pulls=400)
        np.testing.assert_allclose(study._settings.prior.predictions[:2], CHANCES)
    else:
        f, study = lead, afe.Study.from_rows(lead, sheet.team, GAMES, max_pulls=400)
    rows = study.ask_rows()
    study.tell_rows(rows, sheet.outcome[rows[::-1]].rename_axis("id").reset_index())
    study.save(tmp_path / "games.npz")
    study = afe.Study.load(tmp_path / "games.npz", f)
    while not study.done:
        study.tell_rows(rows := study.ask_rows(), sheet.outcome[rows[::-1]])
    assert study.result.low <= truth <= study.result.high < study.result.low + 0.7


@pytest.mark.slow
@pytest.mark.parametrize("guarantee", ["proved", "normal"])
def test_intervals_for_classes_cover(guarantee):
    oracle, goal = afe.oracles.Categorical(CHANCES), {"epsilon": 0.02, "delta": 0.3}
    run = over_keys(lambda key: afe.estimate(lead, oracle, key=key, guarantee=guarantee, **goal))
    result = run(keys(1000))
    assert_rate_at_most(result.low > 0, 0.15)
    assert_rate_at_most(result.high < 0, 0.15)
    limit = afe.theory.limit(lead, oracle.means, covariance=oracle.covariance, **goal)
    assert result.total_pulls.mean() < 4 * limit
