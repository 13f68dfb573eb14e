import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm

import afe_jax as afe
from afe_jax._run.played import PlayedRounds
from afe_jax._run.rounds import SummedRounds
from tests.support import KEY, assert_rate_at_most, assert_same_run, ever_misses, holds

TRUTH = 0.5 + 1 / 13 + 1


class Rig:
    """A flat, a skewed and a constant arm, which can be made to fail on one call."""

    def __init__(self, seed=0, fail_at=None, failure=None):
        self.rng, self.calls = np.random.default_rng(seed), []
        self.fail_at, self.failure = fail_at, failure

    def __call__(self, arm, count):
        if len(self.calls) == self.fail_at:
            self.fail_at = None
            return self.failure(count)
        self.calls.append(count)
        return self.rng.random(count) ** (1, 12, 0)[arm]


def as_oracle(rig, progress=False):
    return afe.oracles.Callback(rig, 3, afe.noise.Bounded(0, 1), max_batch=500, progress=progress)


def estimate(oracle, delta=0.01, method="auto"):
    return afe.estimate(jnp.sum, oracle, epsilon=0.02, delta=delta, history=True, method=method)


def interrupt(count):
    raise KeyboardInterrupt


def crash(count):
    raise OSError("the rig is on fire")


@pytest.mark.parametrize("delta", [0.01, 0.3])
@pytest.mark.parametrize("method", ["anytime", pytest.param("betting", marks=pytest.mark.slow)])
def test_coverage(delta, method):
    results = [estimate(as_oracle(Rig(seed)), delta, method) for seed in range(120)]
    assert_rate_at_most([ever_misses(result, TRUTH) for result in results], delta)
    assert all(result.ok and result.certified and result.total_pulls < 9000 for result in results)


def test_requests_are_split_and_the_bar_shows_the_interval(capsys):
    rig = Rig()
    result = estimate(as_oracle(rig, progress=True))
    assert max(rig.calls) == 500 and min(rig.calls) >= 1 and sum(rig.calls) == result.total_pulls
    assert " in [1.5" in capsys.readouterr().err


def test_a_notebooks_bar_fills_as_the_run_goes(monkeypatch):
    widget, shares = types.SimpleNamespace(), []

    class NotebookBar(tqdm.std.tqdm):
        """Like tqdm's own, whose widget is given a total only when it is made."""

        container = types.SimpleNamespace(children=[None, widget, None])

        def __init__(self, total=None, **options):
            widget.max = total or 1
            super().__init__(total=total, **options)

        def update(self, count):
            super().update(count)
            shares.append(self.n / widget.max)

    monkeypatch.setattr("tqdm.auto.tqdm", NotebookBar)
    result = estimate(as_oracle(Rig(), progress=True))
    assert shares[0] < 0.5 and max(shares) <= 1 and widget.max == result.total_pulls


@pytest.mark.parametrize("fail_at", [0, 7, 16])
@pytest.mark.parametrize(
    ("failure", "error", "message"),
    [
        (interrupt, KeyboardInterrupt, "oracle.resume"),
        (crash, OSError, "on fire"),
        (lambda count: np.zeros(count + 1), ValueError, "exactly `count`"),
        (lambda count: None, TypeError, "must hold real numbers"),
    ],
)
def test_a_failure_loses_no_sample(fail_at, failure, error, message):
    rig = Rig(fail_at=fail_at, failure=failure)
    oracle = as_oracle(rig)
    with pytest.raises(error, match=message):
        estimate(oracle)
    assert oracle.result.status == afe.Status.RUNNING and holds(oracle.result, TRUTH)
    assert oracle.result.total_pulls == sum(rig.calls)
    assert_same_run(oracle.resume(), estimate(as_oracle(Rig())))


@pytest.mark.parametrize("step", ["add", "advance"])
@pytest.mark.parametrize("after", [False, True])
@pytest.mark.parametrize("method", ["anytime", "betting"])
def test_ctrl_c_inside_the_library_neither_loses_nor_repeats_a_sample(
    monkeypatch, step, after, method
):
    rounds = {"anytime": SummedRounds, "betting": PlayedRounds}[method]
    original, calls = getattr(rounds, step), iter(range(10**6))

    def interrupted(*arguments):
        if next(calls) != 4:
            return original(*arguments)
        if after:
            original(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(rounds, step, interrupted)
    oracle = as_oracle(Rig())
    with pytest.raises(KeyboardInterrupt):
        estimate(oracle, method=method)
    assert_same_run(oracle.resume(), estimate(as_oracle(Rig()), method=method))


@pytest.mark.parametrize(
    ("value", "status"), [(np.nan, afe.Status.NONFINITE), (1.5, afe.Status.OUT_OF_RANGE)]
)
def test_a_bad_sample_stops_the_run_at_once(value, status):
    rig = Rig(fail_at=7, failure=lambda count: np.full(count, value))
    oracle = as_oracle(rig)
    with pytest.warns(RuntimeWarning, match=r"Arm \d has"):
        result = estimate(oracle)
    assert result.status == status and not result.certified and len(rig.calls) == 7
    resumed = oracle.resume()
    assert resumed.ok and not resumed.certified


def test_the_papers_algorithms_take_it():
    result = afe.paper.threshold(jnp.sum, as_oracle(Rig()), 1.4, key=KEY)
    assert result.decision == 1 and holds(result, TRUTH)


def test_it_is_refused_under_jit():
    with pytest.raises(TypeError, match="Simulator"):
        jax.jit(lambda: estimate(as_oracle(Rig())))()
