"""Feeds a run from a `Callback` oracle."""

from collections import deque
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np

from afe_jax._caveats import Caveat
from afe_jax._inputs.arms import Names, arm_at
from afe_jax._jaxpr.callers import warn
from afe_jax._problem.algorithm import Algorithm
from afe_jax._problem.reporting import with_caveats
from afe_jax._run import calls, repeats, summaries
from afe_jax._run.calls import Call
from afe_jax._run.played import unplanned_rounds
from afe_jax.oracles.callback import Callback
from afe_jax.result import Result, Status, format_interval, warn_on_fault

_FORECAST_SHARE = 0.05  # of the forecast, before the bar shows it


class CallbackRun:
    def __init__(self, method: Algorithm, oracle: Callback, keep_history: bool) -> None:
        self.oracle = oracle
        names = None if (labels := oracle.arm_labels()) is None else Names(labels.tolist())
        self.rounds = unplanned_rounds(method, keep_history, names).replan()
        self.started: deque[Call] = deque()
        self.adding: tuple[Call, float] | None = None  # and its arm's count before it
        self.fault: Status | None = None
        self.caveats = Caveat(0)
        # Where only the mean is read, a call may give it `count` times over.
        self.echoes = repeats.Echoes(may_be_constant=not method.problem.noise.needs_squares)

    def result(self) -> Result:
        return with_caveats(self.rounds.result(self.fault), self.caveats)

    def refine(self, **changes: Any) -> Result:
        self.rounds = self.rounds.refined(**changes)
        return self.resume()

    def resume(self) -> Result:
        from tqdm.auto import tqdm  # slow to import

        self.fault = None
        if self.rounds.is_paused:
            self.rounds = self.rounds.reopen().replan()
        drawn, hidden = int(self.rounds.pulls.sum()), not self.oracle.progress
        try:
            # The mean rate: the latest one may be that of a tiny round, which had to compile.
            options = {"unit": " samples", "unit_scale": True, "smoothing": 0}
            with tqdm(
                initial=drawn, total=max(self.rounds.promised, 1), disable=hidden, **options
            ) as bar:
                self._collect(bar)
                self.rounds = self.rounds.advance()
                while self.rounds.running:
                    self._show(bar)
                    self._run_round(bar)
                    self.rounds = self.rounds.advance()
                self._show(bar)
        except summaries.BrokenAssumption as error:
            self.fault = error.status
            go_on = "oracle.resume() asks for that call's samples again, but gives up the proof."
            warn(f"{error} The run has stopped. {go_on}", RuntimeWarning)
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

    def _show(self, bar: Any) -> None:
        rounds = self.rounds
        total = max(int(rounds.forecast or 0) * rounds.running, rounds.promised)
        # Until then the forecast runs high, and the rate is mostly that of compiling.
        bar.total = total if rounds.pulls.sum() >= _FORECAST_SHARE * total else None
        if hasattr(bar, "container"):  # a notebook's widget keeps the total that it began with
            bar.container.children[1].max = max(total, 1)
        problem, now = rounds.method.problem, rounds.state.progress
        ends = problem.units.as_value(np.reshape([now.value, now.low, now.high], (3, -1))[:, 0])
        shown = format_interval(*ends) if np.isfinite(ends[1:]).any() else "no interval yet"
        bar.set_postfix_str(f"{problem.f.outputs.names[0]} {shown}".strip())

    def _run_round(self, bar: object) -> None:
        oracle, owed = self.oracle, self.rounds.owed
        try:
            if oracle.whole_round:
                returned = oracle.sample(owed.copy())
                self.started.extend(calls.by_arm(returned, owed, oracle.arm_labels()))
            for arm, count in [] if oracle.whole_round else calls.split(oracle, owed):
                self.started.append(calls.submit(oracle, arm, count))
                if oracle.executor is None:
                    self._collect(bar)
            self._collect(bar)
        except KeyboardInterrupt:
            # Calls that are under way go on, and `resume` waits for them. None is dropped for
            # being slow, as speed may depend on the value.
            self._cancel_waiting()
            self._collect(bar, wait=False)
            raise

    def _collect(self, bar: object, wait: bool = True) -> None:
        """Take the samples of every call that was started, and then raise the first failure."""
        failure = None
        for _ in range(len(self.started)):
            call = self.started[0]
            if not (wait or call.job is None or call.job.done()):
                self.started.rotate(-1)
                continue
            try:
                self._take(call, bar)
            except Exception as error:
                if isinstance(error, summaries.BrokenAssumption):
                    self.caveats |= Caveat.DROPPED_SAMPLES
                if failure is None:
                    failure = error
                    self._cancel_waiting()
            self.started.popleft()
        if failure is not None and wait:
            raise failure

    def _cancel_waiting(self) -> None:
        # Only the standard pools are sure to refuse to cancel a call that is under way.
        if isinstance(self.oracle.executor, ThreadPoolExecutor | ProcessPoolExecutor):
            for call in reversed(self.started):
                call.job.cancel()

    def _take(self, call: Call, bar: Any) -> None:
        """Add a call's samples exactly once, wherever a Ctrl-C fell."""
        arm, count, job = arm_at(call.arm, self.rounds.names), call.size, call.job
        problem, received = self.rounds.method.problem, self.rounds.count(arm)
        if self.adding is not None and self.adding[0] is call and received > self.adding[1]:
            return
        if isinstance(job, Future) and job.cancelled():
            return
        if job is not None and not isinstance(job.exception(), Exception | None):
            # The worker itself was interrupted, so this call has nothing to give.
            self.started.popleft()
            raise job.exception()
        returned = self.oracle.in_order(call.returned if job is None else job.result())
        samples = summaries.as_samples(problem, arm, returned)
        if len(samples) != count:
            raise ValueError(
                f"sample returned {len(samples):,} samples for arm {arm}, where {count:,} were "
                "asked for. It must return exactly `count` of them."
            )
        summaries.check_samples(problem, arm, samples)
        self.adding = call, received
        self.rounds.add({call.arm: samples})
        bar.update(count)
        if Caveat.DEPENDENT_ARMS not in self.caveats and self.echoes.are_heard_in(arm, samples):
            self.caveats |= Caveat.DEPENDENT_ARMS
            warn(
                f"Calls gave the same samples of arm {arm} again, so the interval is too narrow. "
                "Each call must draw `count` new ones. Seed your generator once, outside `sample`. "
                "If `sample` runs in other processes, call np.random.default_rng() inside it.",
                RuntimeWarning,
            )
