"""Names in place of n."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

import afe_jax as afe

UNIT = afe.noise.Bounded(0, 1)
NAMES = ["valve", "pump"]  # not sorted
RATES = {"pump": 0.25, "valve": 0.75}


def gap(p):
    return p[0] - p[1]


def test_a_study_uses_names_in_the_order_given_and_keeps_them(tmp_path):
    study = afe.Study(gap, NAMES, UNIT, epsilon=0.05, costs={"pump": 1, "valve": 16})
    while not study.done:
        for name, count in zip(study.labels, study.ask(), strict=True):
            study.tell_summary(name, count, RATES[name])
        study.save(tmp_path / "study")
        study = afe.Study.load(tmp_path / "study", gap)
    result = pickle.loads(pickle.dumps(study.result))
    assert result.low < 0.5 < result.high and result.pulls[1] > 3 * result.pulls[0]
    assert [x.get_text() for x in afe.plot.allocation(result).get_xticklabels()] == NAMES
    assert not any(isinstance(leaf, str) for leaf in jax.tree.leaves(result))
    diagnosis = replace(result.diagnosis, suspects=np.array([False, True]))
    stopped = replace(result, status=afe.Status.UNBOUNDED, high=np.inf, diagnosis=diagnosis)
    assert "Look first at arm pump." in stopped.message


def test_messages_name_the_arm():
    study = afe.Study(gap, NAMES, UNIT, epsilon=0.05)
    for arm in ("pump", 1):
        with pytest.raises(ValueError, match="Arm 'pump'"):
            study.tell(arm, [2.0])
    for arm in ("pipe", 2, True, None):
        with pytest.raises(ValueError, match="Arms are valve, pump"):
            study.tell(arm, [1.0])


def test_names_that_are_numbers_are_never_positions():
    study = afe.Study(gap, [1, 7], UNIT, epsilon=0.05)
    study.tell(1, [1.0])
    assert study.result.pulls.tolist() == [1, 0]
    with pytest.raises(ValueError, match="Arms are 1, 7"):
        study.tell(0, [1.0])


@pytest.mark.parametrize("names", [["a", "a"], [], {"a", "b"}])
def test_names_must_be_distinct_and_in_order(names):
    with pytest.raises(ValueError, match="none repeated"):
        afe.Study(gap, names, UNIT, epsilon=0.05)


@pytest.mark.parametrize("whole_round", [False, True])
def test_a_callback_is_called_by_name(whole_round):
    rng = np.random.default_rng(0)

    def sample(name, count):
        return rng.random(count) < RATES[name]

    def sample_all(counts):
        return {name: sample(name, counts[NAMES.index(name)]) for name in RATES}

    options = {"whole_round": whole_round, "progress": False}
    oracle = afe.oracles.Callback(sample_all if whole_round else sample, NAMES, UNIT, **options)
    costs = {"pump": 1, "valve": 16}
    result = afe.estimate(gap, oracle, epsilon=0.05, costs=costs, method="anytime")
    assert result.low < 0.5 < result.high and result.pulls[1] > 2 * result.pulls[0]
