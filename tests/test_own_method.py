"""A researcher's own `afe.Method` runs under every driver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import stats

import afe_jax as afe
from tests.support import KEY, keys

RATES, UNIT = np.array([0.6, 0.7, 0.5]), afe.noise.Bounded(0, 1)
COINS = afe.oracles.Bernoulli(RATES)


class Delta(afe.Method):
    def plan(self, f, seen, state):
        return jnp.maximum(seen.count, 50)

    def interval(self, f, seen, state, delta):
        slope = jax.grad(f)(seen.mean)
        error = ndtri(1 - delta / 2) * jnp.sqrt(jnp.sum(slope**2 * seen.variance / seen.count))
        return f(seen.mean), f(seen.mean) - error, f(seen.mean) + error


class Counting(Delta):
    """Its state counts the rounds, and it stops after three."""

    def init(self, f, n):
        return {"rounds": 0}

    def update(self, f, batch, state):
        return {"rounds": state["rounds"] + 1}

    def plan(self, f, seen, state):
        return jnp.where(state["rounds"] < 3, 10.5, 0)


def with_step(**steps):
    return type("Changed", (Delta,), steps)()


@pytest.mark.parametrize(("side", "tails"), [("both", [0.15, 0.15]), ("lower", [0.3, 0])])
def test_under_vmap_it_keeps_to_the_budget_and_misses_as_its_formula_does(side, tails):
    goal = {"max_pulls": 5000, "delta": 0.3, "method": Delta(), "side": side}
    runs = jax.vmap(lambda key: afe.estimate(jnp.prod, COINS, key=key, **goal))(keys(2000))
    assert runs.ok.all() and (runs.total_pulls == 5000).all() and (runs.rounds == 7).all()
    assert runs.method == "custom" and not runs.certified.any() and "your own" in runs.caveat
    for misses, tail in zip((runs.low > 0.21, runs.high < 0.21), tails, strict=True):
        assert stats.binomtest(int(misses.sum()), 2000, tail).pvalue > 1e-3


def test_on_a_callback_it_gives_the_interval_of_the_samples_drawn():
    rng, drawn = np.random.default_rng(0), [[], [], []]

    def sample(arm, count):
        drawn[arm] += list(samples := rng.random(count) < RATES[arm])
        return samples

    oracle = afe.oracles.Callback(sample, 3, UNIT, progress=False)
    result = afe.estimate(jnp.sum, oracle, epsilon=0.1, delta=0.05, method=Delta())
    error = 1.959964 * np.sqrt(sum(np.var(x, ddof=1) / len(x) for x in drawn))
    assert result.ok and result.pulls.tolist() == [400] * 3
    assert result.high == pytest.approx(sum(map(np.mean, drawn)) + error)
    assert oracle.refine(epsilon=0.05).pulls.tolist() == [1600] * 3


def test_its_state_is_carried_and_a_plan_of_zeros_ends_the_run():
    result = afe.estimate(jnp.sum, COINS, key=KEY, epsilon=1e-3, method=Counting())
    assert result.pulls.tolist() == [33] * 3 and result.status == afe.Status.BUDGET_EXHAUSTED


def test_a_study_of_it_is_saved_with_its_state(tmp_path):
    study, path = afe.Study(jnp.sum, 3, UNIT, epsilon=1e-3, method=Counting()), tmp_path / "s.npz"
    while not study.done:
        for arm, count in enumerate(study.ask()):
            study.tell(arm, np.arange(count) % 2)
        study.save(path)
        study = afe.Study.load(path, jnp.sum, method=Counting())
    assert study.result.pulls.tolist() == [33] * 3
    with pytest.raises(ValueError, match="Give it again: method="):
        afe.Study.load(path, jnp.sum)


def test_an_edit_to_it_is_seen():
    method = with_step(size=20, plan=lambda self, f, seen, state: self.size * (seen.count == 0))
    for method.size in (20, 30):
        result = afe.estimate(jnp.sum, COINS, key=KEY, max_pulls=1000, method=method)
        assert result.total_pulls == 3 * method.size


def test_nan_is_never_a_success():
    no_interval = with_step(interval=lambda *_: (jnp.nan, 0.0, 1.0))
    assert not afe.estimate(jnp.sum, COINS, key=KEY, max_pulls=300, method=no_interval).ok
    with pytest.warns(RuntimeWarning, match="negative or NaN"):
        afe.estimate(jnp.sum, COINS, key=KEY, max_pulls=300, method=with_step(plan=lambda *_: -1))


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (Delta, "an instance"),
        (with_step(plan=lambda *_: jnp.ones(2)), "each of the 3 arms"),
        (with_step(interval=lambda *_: (0.0, 1.0)), r"\(value, low, high\)"),
        (with_step(init=lambda *_: 0, update=lambda *_: 0.5), "like that of init"),
    ],
)
def test_a_mistake_in_it_is_named(method, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        afe.estimate(jnp.sum, COINS, key=KEY, max_pulls=300, method=method)
