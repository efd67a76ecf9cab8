"""What the two estimators that step the user's environment share."""

import math
from bisect import bisect
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from hashlib import blake2b
from random import Random
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.workers import Workers
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.evaluators.shared.online import OnlineEstimator
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.files.log_table import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats, cumulated
from gpmd_envs.play.lanes import Single
from gpmd_envs.play.restarts import Copy, Course, Launch, Trace, clone, kept_random, reseed
from gpmd_envs.play.stand_ins import silenced

_COPIES, _ALL_COPIES = 32, 20_000  # Kept of one state, and in all beyond one for each state.
_PROBES, _PROBE_STEPS = 6, 6
_CALL_STEPS = 1000  # For each call that Ctrl-C or a fault would waste.
_WAY_OUT = "pass Rollout(restart=...), or learn from whole episodes with the 'replay' evaluator"


class Stepping(OnlineEstimator):
    """Launches rollouts, and takes in the steps, the states and the copies that they bring."""

    settings: RolloutSettings
    goes_on: ClassVar[bool]
    env: gym.Env

    def __init__(
        self, settings: RolloutSettings, problem: OnlineProblem, meter: Meter, seed: int
    ) -> None:
        super().__init__(settings, problem, meter, seed)
        self.workers = Workers(settings.jobs, settings.scheduler)
        self.copies: dict[Hashable, deque[Copy]] = {}
        self._owed = 0  # The steps that checked the copies, until they are counted.

    def take_up(self, env: Any) -> None:
        self.env, self.copies = env, {}
        if not self.settings.restart:
            self._check_copies()

    def end(self) -> None:
        self.workers.close()

    def certify(self, choice: Choice, policy: Floats, tau: float, guess: Floats) -> Certificate:
        found = super().certify(choice, policy, tau, guess)
        if found.gap == math.inf:
            return found
        how = "restart sets" if self.settings.restart else "an observation shows"
        return replace(found, basis=f"{found.basis} and {how} all that a step depends on")

    def can_start(self) -> Bools:
        """For each row, whether a rollout can start there."""
        return np.array(
            [bool(self.settings.restart) or key in self.copies for key in self.problem.rows], bool
        )

    def launch(
        self, keys: Sequence[Hashable], row: int, action: int | None, turn: int, stream: int
    ) -> Launch:
        """The ``turn``-th rollout of a pair. Rival actions get the same copy and common seed."""
        common, own = (_seed(self.seed, stream, row, turn, x) for x in (None, (action,)))
        if row < 0:
            return Launch(None, None, None, common, own)
        if self.settings.restart:
            return Launch((keys[row], self.problem.masks[row]), None, action, common, own)
        env, sight = (kept := self.copies[keys[row]])[-1 - turn % len(kept)]
        return Launch(sight, env, action, common, own)

    def course(self, policy: Floats, steps: int) -> Course:
        problem, frame = self.problem, self.problem.frame
        known = dict(zip(problem.rows, cumulated(policy).tolist(), strict=False))
        defaults = {mask: cumulated(p).tolist() for mask, p in problem.defaults().items()}
        setting = self.env, frame.observations, frame.actions, self.settings.restart
        return Course(
            *setting,
            known,
            defaults,
            set(self.copies),
            problem.goal.observed_costs,
            steps,
            self.goes_on,
        )

    def play(self, course: Course, launches: Sequence[Launch]) -> Iterator[list[Trace]]:
        """Yields traces for as long as the meter allows. Pass each list to ``absorb``."""
        paid = int(min(self._owed, self.meter.left))
        self.meter.steps, self._owed = self.meter.steps + paid, self._owed - paid
        most, done = 1 + _CALL_STEPS * (50 if self.workers.remote else 1) // course.steps, 0
        while done < len(launches):
            size = self.meter.affordable(min(len(launches) - done, most), course.steps)
            yield self.workers.play(course, launches[done : (done := done + size)])

    def absorb(self, traces: Sequence[Trace]) -> None:
        problem, steps = self.problem, []
        self.meter.steps += sum(len(trace.steps) for trace in traces)
        for trace in traces:
            self.counts.add_starts([problem.meet(*sight) for sight in trace.starts])
            for sight, action, reward, following in trace.steps:
                row = problem.meet(*sight)
                if not math.isfinite(reward):
                    raise problem.bad_reward(row, action, reward)
                successor = problem.meet(*following) if following else ENDED
                steps.append((row * len(problem.axes.actions) + action, successor, reward))
            for each in trace.copies:
                kept = self.copies.setdefault(each.sight[0], deque())
                kept.append(each)
                while len(kept) > min(_COPIES, 1 + _ALL_COPIES // len(self.copies)):
                    kept.popleft()
        pairs, successors, rewards = np.array(steps).reshape(-1, 3).T
        costs = [each for trace in traces for each in trace.costs if each]
        self.counts.add(pairs.astype(np.int64), successors.astype(np.int64), rewards, costs)

    def _check_copies(self) -> None:
        """A copy may be made without error, and yet share its state or have lost it.

        So the environment and a copy of it walk on, with the same seed, and must agree.
        """
        problem, frame = self.problem, self.problem.frame
        scratch, env = OnlineProblem(Frame.restored(frame.state(), False), problem.goal), self.env

        def walk(env: gym.Env, sight: Any, seed: int, steps: int) -> list[Any]:
            lane, draw, seen = Single(env, frame.observations, frame.actions), Random(seed), []
            for _ in range(steps):
                sums = cumulated(scratch.fresh_row(scratch.meet(*sight)))
                sight, reward, terminated, truncated = lane.advance(bisect(sums, draw.random()))
                seen.append((sight, repr(reward), terminated or truncated))
                self._owed += 1
                if terminated or truncated:
                    break
            return seen

        with silenced(env), kept_random():
            for seed in range(_PROBES):
                reseed([], seed)
                start = Single(env, frame.observations, frame.actions).reset(seed)[0]
                sight, _, over = [(start, "", False), *walk(env, start, seed, seed % 3)][-1]
                try:
                    twin = clone(env)[0]
                except Exception as error:  # A file or a socket: each fails in its own way.
                    raise ValueError(
                        f"{env} has no usable table and cannot be copied ({error}); {_WAY_OUT}"
                    ) from None
                walks: list[Any] = []
                for each in () if over else (twin, env):
                    reseed([], seed)
                    try:
                        walks.append(walk(each, sight, seed, _PROBE_STEPS))
                    except Exception as error:
                        if each is env:
                            raise
                        walks.append(error)
                if walks[:1] != walks[1:]:
                    raise ValueError(
                        f"{env} has no usable table, and a copy of it does not go on as it does, "
                        f"so copies share their state or lose it; {_WAY_OUT}"
                    )


def _seed(*parts: Any) -> int:
    return int.from_bytes(blake2b(repr(parts).encode(), digest_size=4).digest(), "little") >> 1
