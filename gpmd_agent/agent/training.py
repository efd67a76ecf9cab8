"""One call of ``learn``: its limits, its history records, and its observers."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any
from warnings import warn

from gpmd_agent.agent.learner import Learner
from gpmd_agent.algorithms.loop import Iterate
from gpmd_agent.runs.step_counter import StepLimitReached, uninterrupted
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.warnings import ConvergenceWarning

# The limit on iterations for the adaptive algorithm in a known model, if the user gives none.
_ADAPTIVE_ITERATIONS = 20_000
# A run ends with phases that choose the final policy and evaluate it, whose lengths are shares of
# the step limit. If the run stops early, they are sized as if the limit had been this multiple of
# the steps that the run took.
_EARLY_STOP = 2


@dataclass(frozen=True)
class StoppingRule:
    """The limits of one call of ``learn``. The call stops when the first of them is reached.

    Attributes:
        timesteps: The maximum number of steps, which may be infinite.
        iterations: The maximum number of iterations, which may be infinite.
        gap: The target for the certificate's ``gap``, or None.
        likely_gap: The target for the certificate's ``likely_gap``, or None.
        deadline: The reading of ``time.monotonic`` after which no further iteration begins.
    """

    timesteps: float
    iterations: float
    gap: float | None
    likely_gap: float | None = None
    deadline: float = math.inf

    @classmethod
    def of(
        cls,
        learner: Learner,
        timesteps: float | None,
        iterations: int | None,
        gap: float | None,
        likely: float | None = None,
    ) -> "StoppingRule":
        samples = learner.sampler.takes_steps
        default = learner.estimator.limits
        steps = math.inf if timesteps is None else require_count("total_timesteps", timesteps, 0)
        for name, target in (("target_gap", gap), ("target_likely_gap", likely)):
            if target is not None:
                checked_number(name, target, 0, math.inf, "()")
        if iterations is not None:
            return cls(steps, require_count("iterations", iterations, 0), gap, likely)
        if timesteps is not None and (samples or not steps):
            return cls(steps, math.inf, gap, likely)
        if samples:
            patience = 10 if gap or likely else 1
            return cls(patience * default.timesteps, patience * default.iterations, gap, likely)
        # In a known model, the budgets' linear program is solved without any iterations.
        if learner.settings.budgets:
            return cls(math.inf, 1, gap, likely)
        adaptive = learner.settings.algorithm == "adaptive"
        most = _ADAPTIVE_ITERATIONS if adaptive else default.iterations
        return cls(math.inf, most, gap or default.gap, likely)


class Observer:
    """Receives a run's events. Returning False from ``iteration`` or ``step`` stops the run."""

    on_every_step = False

    def start(self, limits: StoppingRule) -> None:
        pass

    def progress(self) -> None:
        """Called from time to time while a long estimate of Q is being made."""

    def step(self, record: dict[str, Any]) -> bool:
        """Called after each step of a real environment, if ``on_every_step`` is true."""
        return True

    def iteration(self) -> bool:
        return True

    def end(self) -> None:
        pass


class Training:
    """Runs a learner until it reaches a limit.

    However the run ends, even by an interrupt, the learner is left with a complete iterate.
    """

    def __init__(
        self, learner: Learner, limits: StoppingRule, observers: Sequence[Observer]
    ) -> None:
        self.learner = learner
        self.limits = limits
        self.observers = observers
        self._stopped = False
        self._next_check = 0.0
        self._clock = time.perf_counter() - (
            learner.history[-1]["seconds"] if learner.history else 0
        )

    def run(self, env: AnyEnv) -> str:
        """Learn in ``env``, and return the agent's ``stop_reason``."""
        if not self.limits.iterations:
            return "iterations"
        if not self.limits.timesteps:
            return "timesteps"
        counter = self.learner.counter
        first = self.learner.iterate.number
        before = self.learner.progress
        was_confirmed = self.learner.confirmed is not None
        self._end = counter.steps + self.limits.timesteps
        self._steps = self.limits.timesteps
        unfinished = self.learner.unfinished
        if self._end < math.inf:
            # If an earlier call was stopped early, and this call ends at the step count at which
            # that call would have ended, this call resumes it. The final phases are then sized for
            # the earlier call's number of steps.
            if unfinished and unfinished[0] == self._end:
                self._steps = unfinished[1]
            self.learner.unfinished = self._end, self._steps
        self._start = counter.steps if self._end == math.inf else self._end - self._steps
        counter.limit = self._end
        counter.first_iteration = first
        counter.on_progress = self._on_progress
        counter.on_step = self._on_step if any(o.on_every_step for o in self.observers) else None
        with self.learner.learning(self._steps), ExitStack() as endings:
            endings.enter_context(self.learner.sampler.running(env))
            for observer in self.observers:
                observer.start(self.limits)
                endings.callback(observer.end)
            try:
                reason = self._iterate(first + self.limits.iterations, env, endings)
            except StepLimitReached:
                if self.learner.iterate.number == 0:
                    warn(
                        f"{self.limits.timesteps:,} steps are too few for one iteration, so the "
                        "policy is unchanged; raise total_timesteps, or use the 'replay' evaluator",
                        ConvergenceWarning,
                        stacklevel=3,
                    )
                reason = "target_gap" if self._reached(last=True) else "timesteps"
            # If this call made no iteration and took no step, the earlier call's final evaluation
            # of the policy (its confirming runs) is still valid.
            if was_confirmed and self.learner.progress == before:
                self.learner.unfinished = unfinished
                return reason
            if not self._stopped:
                self._finish(env)
                self.learner.unfinished = None
        # Once the policy has had its final evaluation (the confirming runs), it must not change any
        # more.
        if not self.learner.confirmed:
            self.learner.update_constraints(final=True)
        self._revise_last_record()
        return "callback" if self._stopped else reason

    def _finish(self, env: AnyEnv) -> None:
        """Choose the final policy, and then evaluate it on fresh runs.

        These phases use the steps that were reserved for them, or fewer if the run stopped early.
        """
        learner = self.learner
        counter = learner.counter
        kept = learner.final_steps(min(_EARLY_STOP * (counter.steps - self._start), self._steps))
        if not learner.iterate.number:
            return
        learner.sampler.stop_playing()
        if learner.baseline:
            # A tabular policy under budgets is only solved in the final update, so that update must
            # come before the comparison with the baseline.
            learner.update_constraints(final=True)
            if learner.problem.model:
                learner.confirm(env)
        if not kept.confirming:
            return
        end = min(self._end, counter.steps + 2 * sum(kept))
        if self._end == math.inf:
            end = counter.steps + sum(kept)
        if kept.checking and self._allow(kept.checking, end):
            learner.check_budgets(kept.confirming)
        if kept.measuring and self._allow(kept.measuring, end):
            learner.measure_error()
        if self._allow(math.inf, end):
            learner.confirm(env)

    def _allow(self, steps: float, end: float) -> bool:
        """Allow ``steps`` more steps, but none beyond the step count ``end``.

        Returns whether the next phase should run: a step is left, and no callback has stopped the
        run.
        """
        counter = self.learner.counter
        counter.limit = min(counter.steps + steps, end)
        return counter.left >= 1 and not self._stopped

    def _revise_last_record(self) -> None:
        """Update the last entry of the history with the final policy's value and costs."""
        learner = self.learner
        # If the learner has just switched from a table to a network, the network has no estimate of
        # Q yet, and the last entry of the history still describes the table.
        if learner.iterate.estimate and (learner.confirmed or learner.constraints.solution):
            learner.history[-1] |= self._standing(learner.iterate)

    def _iterate(self, last: float, env: AnyEnv, endings: ExitStack) -> str:
        learner = self.learner
        first = learner.iterate.number
        iterates = learner.iterates()
        while not self._stopped:
            done = learner.iterate.number >= last
            if self._reached(done):
                return "target_gap"
            if done:
                return "iterations"
            if learner.iterate.number > first and time.monotonic() >= self.limits.deadline:
                return "seconds"
            left = self._end - learner.counter.steps
            if left >= 1 and learner.switch_to_network(env):
                endings.enter_context(learner.sampler.running(env))
                iterates = learner.iterates()
                # The final phases, which choose and evaluate the policy, must leave the new network
                # at least half of the remaining steps to learn from.
                if left < math.inf and sum(learner.final_steps(self._steps)) > left / 2:
                    self._steps = left
                    learner.unfinished = self._end, left
            if self._end < math.inf:
                learner.counter.limit = self._end - sum(learner.final_steps(self._steps))
            iterate = next(iterates)
            assert iterate.estimate is not None
            learner.update_constraints(final=False, cost_runs=iterate.estimate.cost_runs)
            record = self._record(iterate)
            with uninterrupted():
                learner.iterate = iterate
                learner.history.append(record)
            self._stopped |= not all([observer.iteration() for observer in self.observers])  # noqa: C419
        return "callback"

    def _reached(self, last: bool) -> bool:
        """Whether the certificate (the bound on the optimality gap) has reached a target.

        A certificate takes time to compute. A learner that samples is therefore checked only when
        its steps have grown by 10% since the previous check, or by 30% if the target is for the
        certificate's ``likely_gap``. ``last`` forces a check.
        """
        steps = self.learner.counter.steps
        gap = self.limits.gap
        likely = self.limits.likely_gap
        if not (gap or likely) or (steps < self._next_check and not last):
            return False
        self._next_check = (1.3 if likely else 1.1) * steps
        certificate = self.learner.certificate()
        return bool(
            (gap and certificate.gap <= gap) or (likely and certificate.likely_gap <= likely)
        )

    def _record(self, iterate: Iterate) -> dict[str, Any]:
        estimate = iterate.estimate
        choice = iterate.policy.choice
        assert estimate is not None
        standing = self._standing(iterate)
        return {
            "iteration": iterate.number,
            **{name: standing[name] for name in ("timesteps", "seconds", "value")},
            "eps_eval": estimate.eps_eval,
            "standard_error": estimate.standard_error,
            "eps_opt": choice.gap,
            "oracle_steps": choice.steps,
            "breach": self.learner.problem.oracle.breach(choice.policy),
            "tau": iterate.tau,
            "eta": iterate.eta,
            **estimate.details,
            **standing,
        }

    def _standing(self, iterate: Iterate) -> dict[str, Any]:
        """Return the figures of a history entry that may still change after the last iteration.

        They change when the final policy is chosen, and when it is evaluated on fresh runs.
        """
        learner = self.learner
        return {
            "timesteps": learner.timesteps,
            "seconds": time.perf_counter() - self._clock,
            "value": learner.value(iterate),
            **{
                f"{name}_{number}": float(value) if math.isfinite(value) else None
                for name, values in learner.budget_report()._asdict().items()
                for number, value in enumerate(values, 1)
            },
        }

    def _on_progress(self) -> None:
        for observer in self.observers:
            observer.progress()

    def _on_step(self, record: dict[str, Any]) -> bool:
        if not all([observer.step(record) for observer in self.observers]):  # noqa: C419
            self._stopped = True
            self.learner.counter.stop()
        return not self._stopped
