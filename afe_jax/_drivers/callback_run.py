"""Feeds a run from a `Callback` oracle."""

import warnings
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from afe_jax._core.callers import depth_of_caller
from afe_jax._core.doubts import Doubt
from afe_jax._drivers import pieces
from afe_jax._drivers.rounds import Rounds
from afe_jax._drivers.steps import Method
from afe_jax.oracles.callback import Callback
from afe_jax.result import Result, Status, warn_on_fault


class CallbackRun:
    def __init__(self, method: Method, oracle: Callback, keep_history: bool) -> None:
        self.oracle = oracle
        self.rounds = Rounds.start(method, keep_history)
        # What `sample` returned last: (arm, samples owed before, samples asked for, samples).
        self.returned: tuple[int, int, int, Any] | None = None
        self.fault: Status | None = None
        self.dropped_samples = False

    def result(self) -> Result:
        result = self.rounds.result(self.fault)
        if not self.dropped_samples or result.diagnosis is None:
            return result
        doubts = result.diagnosis.doubts | np.int32(Doubt.DROPPED_SAMPLES)
        diagnosis = replace(result.diagnosis, doubts=doubts)
        return replace(result, certified=jnp.bool_(False), diagnosis=diagnosis)

    def resume(self) -> Result:
        from tqdm.auto import tqdm  # slow to import

        self.fault = None
        if self.rounds.is_paused:
            self.rounds = self.rounds.reopen().replan()
        drawn, hidden = int(self.rounds.pulls.sum()), not self.oracle.progress
        try:
            with tqdm(initial=drawn, unit=" samples", unit_scale=True, disable=hidden) as bar:
                self._keep_returned(bar)
                self.rounds = self.rounds.advance()
                while self.rounds.running:
                    self._run_round(bar)
        except pieces.BrokenAssumption as error:
            self.fault, self.dropped_samples = error.status, True
            warnings.warn(str(error), RuntimeWarning, stacklevel=depth_of_caller())
            return self.result()
        except BaseException as error:
            error.add_note(
                "afe_jax kept the samples so far: read oracle.result, or go on with "
                "oracle.resume()."
            )
            raise
        result = self.result()
        warn_on_fault(result)
        return result

    def _run_round(self, bar: Any) -> None:
        owed_per_arm = self.rounds.owed
        bar.total = bar.n + int(owed_per_arm.sum())
        for arm, owed in enumerate(owed_per_arm.tolist()):
            while owed:
                count = min(owed, self.oracle.max_batch)
                self.returned = (arm, owed, count, self.oracle.sample(arm, count))
                self._keep_returned(bar)
                owed -= count
        self.rounds = self.rounds.advance()

    def _keep_returned(self, bar: Any) -> None:
        """Add the last samples exactly once, wherever a Ctrl-C fell."""
        if self.returned is None:
            return
        arm, owed, count, returned = self.returned
        rounds = self.rounds
        try:
            if rounds.state.progress.request[arm] - rounds.received[0, arm] == owed:
                samples = pieces.as_samples(rounds.method.problem, arm, returned)
                if len(samples) != count:
                    raise ValueError(
                        f"sample({arm}, {count}) returned {len(samples):,} samples for arm {arm}. "
                        "It must return exactly `count` of them."
                    )
                pieces.check_samples(rounds.method.problem, arm, samples)
                rounds.add([arm], [pieces.summarize(samples)])
                bar.update(count)
        except Exception:
            self.returned = None
            raise
        self.returned = None
