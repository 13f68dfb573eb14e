"""A callback's calls, side by side or a round at a time."""

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from tests.support import holds

pytestmark = pytest.mark.end_to_end  # most of these compile a run of their own

RATES = [0.2, 0.5]


class Rig:
    """Counts what it hands out, and can fail once."""

    def __init__(self, failure=None):
        self.rng, self.lock, self.failure = np.random.default_rng(0), threading.Lock(), failure
        self.given, self.ones, self.calls = np.zeros(2, int), np.zeros(2), []

    def __call__(self, arm, count):
        with self.lock:
            self.calls.append(count)
            if self.failure and len(self.calls) == 40:
                raise self.failure
            samples = self.rng.random(count) < RATES[arm]
            self.given[arm] += count
            self.ones[arm] += samples.sum()
        time.sleep(0.004 * samples[0])  # speed depends on the value
        return samples


def callback(sample, **options):
    return afe.oracles.Callback(sample, 2, afe.noise.Bounded(0, 1), progress=False, **options)


def estimate(oracle):
    return afe.estimate(jnp.sum, oracle, epsilon=0.02, delta=1e-4)


def assert_takes_all(result, rig):
    assert result.ok and result.certified and holds(result, sum(RATES))
    assert result.pulls.tolist() == rig.given.tolist()
    np.testing.assert_allclose(result.means, rig.ones / rig.given)


def test_threads_share_large_requests_and_every_call_is_taken():
    with ThreadPoolExecutor(4) as pool:
        result = estimate(callback(rig := Rig(), executor=pool))
    assert_takes_all(result, rig)
    assert max(rig.calls) < result.total_pulls / 16


@pytest.mark.parametrize("failure", [OSError("lost"), KeyboardInterrupt()], ids=type)
def test_a_failed_worker_loses_nothing(failure):
    with ThreadPoolExecutor(4) as pool:
        oracle = callback(rig := Rig(failure), executor=pool)
        with pytest.raises(type(failure)) as raised:
            estimate(oracle)
        assert "oracle.resume()" in raised.value.__notes__[0] and oracle.result.total_pulls > 0
        assert_takes_all(oracle.resume(), rig)


def test_ctrl_c_while_waiting_loses_nothing():
    class Interrupting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *call):
            future, self.submitted = super().submit(*call), self.submitted + 1
            if self.submitted == 40:
                wait = future.exception

                def interrupt():
                    future.exception = wait
                    raise KeyboardInterrupt

                future.exception = interrupt
            return future

    with Interrupting(4) as pool:
        oracle = callback(rig := Rig(), executor=pool)
        with pytest.raises(KeyboardInterrupt):
            estimate(oracle)
        assert_takes_all(oracle.resume(), rig)


def test_a_whole_round_is_one_call_and_can_be_refined():
    rig, rounds = Rig(), []

    def sample(counts):
        rounds.append(counts)
        return [rig(arm, count) for arm, count in enumerate(counts)]

    oracle = callback(sample, whole_round=True)
    result = estimate(oracle)
    assert len(rounds) == result.rounds
    refined = oracle.refine(0.01)
    assert_takes_all(refined, rig)
    assert refined.high - refined.low <= 0.02 < result.high - result.low
    with pytest.raises(ValueError, match="each of the 2 arms"):
        estimate(callback(lambda counts: [[0]], whole_round=True))


def test_bad_executors_are_refused():
    with pytest.raises(TypeError, match=r"futures\.Executor"):
        callback(Rig(), executor=4)
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="leave out executor"):
        callback(Rig(), executor=pool, whole_round=True)


@pytest.mark.parametrize("shape", [np.asarray, np.round], ids=["continuous", "pass or fail"])
def test_a_generator_that_is_copied_withdraws_the_certificate(shape):
    oracle = callback(lambda arm, count: shape(np.random.default_rng(arm).random(count)))
    with pytest.warns(RuntimeWarning, match="Calls gave the same samples"):
        result = estimate(oracle)
    assert not result.certified and "independently" in result.caveat


def fresh_draws(new_generator, arm, count):
    return new_generator().random(count) < RATES[arm]


def check_elsewhere(executor):
    result = estimate(callback(partial(fresh_draws, np.random.default_rng), executor=executor))
    assert result.ok and result.certified and abs(result.value - sum(RATES)) < 0.03


def test_processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        check_elsewhere(pool)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_dask_does_not_merge_equal_calls():
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        check_elsewhere(client.get_executor())


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_submitit(tmp_path):
    import submitit

    def sample(arm, count):
        return np.random.default_rng().random(count) < RATES[arm]

    executor = submitit.AutoExecutor(folder=tmp_path, cluster="local")
    goal = {"max_pulls": 3, "target_rounds": 1}  # each job starts a process
    result = afe.estimate(jnp.sum, callback(sample, executor=executor), **goal)
    assert result.ok and result.total_pulls == 3 and len(list(tmp_path.glob("*result.pkl"))) == 3


def test_a_whole_round_meets_its_arms_by_their_numbers():
    def sample(counts):
        return pd.Series({1: np.ones(counts[1]), 0: np.zeros(counts[0])})

    assert estimate(callback(sample, whole_round=True)).means.tolist() == [0, 1]
    with pytest.raises(ValueError, match="another type"):
        estimate(callback(lambda counts: sample(counts).rename(str), whole_round=True))
