import signal

import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._run import files
from afe_jax._study import file
from tests.anytime.rig import TRUTH, WEIGHTS, finish_study, new_study, reliability, tell_some
from tests.support import ROOT, assert_same_run, finish, holds, start_python

FIXTURE = ROOT / "tests" / "fixtures" / "study-format-1.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_saving_and_loading_after_every_piece_changes_nothing(path):
    study = new_study()
    while not study.done:
        tell_some(study, most=300)
        study.save(path)
        study = afe.Study.load(path, reliability)
    expected = finish_study(new_study(), most=300).result
    assert study.result.value == expected.value
    assert_same_run(study.result, expected)
    np.testing.assert_array_equal(study.result.history.high, expected.history.high)
    assert [entry.name for entry in path.parent.iterdir()] == ["run.npz"]


KILLED_WHILE_SAVING = """
import os, signal, sys, jax, numpy
jax.config.update("jax_enable_x64", True)
from tests.anytime.rig import new_study, tell_some

def write_half_and_die(file, **arrays):
    file.write(b"PK")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)

study = new_study()
for piece in range(20):
    tell_some(study)
    if piece == 14:
        numpy.savez = write_half_and_die
    study.save(sys.argv[1])
"""


@pytest.mark.end_to_end
def test_a_kill_in_the_middle_of_a_save_leaves_the_last_file(path):
    finish(start_python("-c", KILLED_WHILE_SAVING, path), returncode=-signal.SIGKILL)
    study = afe.Study.load(path, reliability)
    assert study.result.rounds == 4 and len(list(path.parent.iterdir())) == 2
    study.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert_same_run(finish_study(study).result, finish_study(new_study()).result)


def test_format_1_opens_whole_and_finishes():
    study = afe.Study.load(FIXTURE, reliability)
    with np.load(FIXTURE) as saved:
        owed = saved["state.progress.request"] - saved["received"][0]
        assert saved["received"][0].any() and study.ask().tolist() == owed.tolist()
        assert study.result.total_pulls == (saved["state.seen.count"] + saved["received"][0]).sum()
        np.testing.assert_array_equal(study.result.history.low, saved["history.low"])
    result = finish_study(study).result
    assert result.ok and holds(result, TRUTH) and result.high - result.low <= 0.04


def test_every_setting_is_saved(path):
    def new():
        return afe.Study(
            jnp.prod,
            2,
            afe.noise.UnknownGaussian(),
            tau=5.9,
            epsilon=1e-3,
            delta=0.2,
            bounds=afe.bounds.Lipschitz(1),
            max_pulls=2e4,
            costs=[1, 9],
            sizes=[500, 10**6],
        )

    def run(study):
        while not study.done:
            for arm, count in enumerate(study.ask()):
                study.tell_summary(arm, count, 2 + arm, variance=1)
        return study.result

    new().save(path)
    assert_same_run(run(afe.Study.load(path, jnp.prod)), run(new()))


def test_args_that_are_not_plain_arrays_are_asked_for(path):
    def f(p, data):
        return data["weights"] @ p

    args = ({"weights": WEIGHTS},)
    afe.Study(f, 3, afe.noise.SubGaussian(1), rtol=0.1, args=args).save(path)
    with pytest.raises(ValueError, match="args="):
        afe.Study.load(path, f)
    assert afe.Study.load(path, f, args=args).ask().tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda p, w: reliability(p, w) + 1e-6, None),
        (lambda p, w: reliability(p[::-1], w), None),
        (lambda p: p.sum(), None),
        (reliability, (WEIGHTS * 1.0001,)),
    ],
)
def test_another_function_is_refused(f, args):
    with pytest.raises(ValueError, match="does not match"):
        afe.Study.load(FIXTURE, f, args=args)


def test_truncated_foreign_and_newer_files_are_refused(path):
    def assert_refused(message):
        with pytest.raises(ValueError, match=message):
            afe.Study.load(path, reliability)

    whole = FIXTURE.read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for damaged in (b"", whole[:3], whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(damaged)
        assert_refused("truncated or damaged")
    path.write_text("arm,value\n0,1\n")
    assert_refused("not an afe_jax study")
    np.savez(path, weights=WEIGHTS)
    assert_refused("not an afe_jax study")
    np.savez(path, header=np.array([{"pickled": True}]))
    assert_refused("not an afe_jax study")
    files.write_archive(path, "study", file.FORMAT + 1, {}, {})
    assert_refused("newer than this release")
    files.write_archive(path, "study", 1, {}, {})
    assert_refused("truncated or damaged")
