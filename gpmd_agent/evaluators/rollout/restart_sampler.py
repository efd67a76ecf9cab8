"""Counts the transitions of rollouts that call an environment's own ``step``.

A rollout starts from a copy of the environment, or from the user's ``restart`` function. A *guided*
batch of rollouts starts in the states where model-based evaluation needs samples most.
"""

import math
from collections import Counter, deque
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import blake2b
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.certificates.evidence import Evidence
from gpmd_agent.evaluators.rollout.copy_check import check_copies
from gpmd_agent.evaluators.rollout.sampler import Returns, RolloutBatch, RolloutSampler
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.runs.step_counter import StepCounter, StepLimitReached, uninterrupted
from gpmd_agent.sampling.base import Guidance
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_agent.sampling.returns import on_policy_returns
from gpmd_agent.sampling.workers import Workers
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, cumulated, padded
from gpmd_envs.numerics.linear import average
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.play.restarts import EnvCopy, PlayedRollout, RolloutPlan, RolloutStart
from gpmd_envs.play.snapshots import Copier

# Rollouts start from saved copies of the environment. At most this many copies are kept for any one
# state.
_COPIES = 32
# The maximum number of saved copies of the environment over all states, not counting the first copy
# for each state.
_ALL_COPIES = 20_000
# The most steps in one call of ``Workers.map`` in this process. Ctrl-C or an error loses the steps
# of the current call.
_CALL_STEPS = 1000
# The length of a rollout for model-based evaluation. It is long enough to be worth the time of
# copying the environment.
_HORIZON = 16
# The fewest rollouts in a batch for model-based evaluation.
_FEWEST = 48
# The steps of a batch for model-based evaluation, as a share of the steps so far.
_GROWTH = 0.05
# In model-based evaluation, the share of the rollouts that start from a reset, and not from a
# visited state. These rollouts estimate the start distribution. If the observations show only part
# of the environment's state, a reset also draws the hidden part anew.
_FROM_RESETS = 0.15
# The number of rollouts that are played from a reset before each Monte-Carlo estimate. They find
# states in which the estimate's own rollouts can start.
_RESETS = 20
# The length of each rollout from a reset before a Monte-Carlo estimate.
_RESET_STEPS = 50
_AT_RESET = -1  # The state index that stands for a start from a reset.
# Where a rollout starts: the state's index, and the first action, or None if the policy chooses it.
Place = tuple[int, int | None]


class RestartSampler(OnlineSampler, RolloutSampler):
    """Plays batches of rollouts in an environment, starting from states that it has visited.

    A batch can only start from the states that were visited before the batch began.
    """

    default_timesteps = 200_000
    monte_carlo_timesteps = 1_000_000
    most_timesteps = 5e6
    saved = ("behaviour", "priorities")
    env: gym.Env

    def __init__(
        self, settings: RolloutSettings, problem: VisitedProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(settings, problem, counter, seed)
        self.workers = Workers(settings.jobs, settings.scheduler)
        self.snapshots: dict[Hashable, deque[EnvCopy]] = {}
        # (2, S) Two weights for drawing each state as a rollout's start: how much its error affects
        # the value, and how rarely it was visited.
        self.priorities = np.zeros((2, 0))
        # The number of environment steps that ``check_copies`` took to test the copying of the
        # environment, and that have not yet been added to the step counter. They are added as soon
        # as that does not exceed the step limit.
        self._uncounted = 0

    @property
    def makes_copies(self) -> bool:
        return not self.settings.restart

    @property
    def reward_range(self) -> tuple[float, float]:
        return self.settings.reward_range or (self.counts.low, self.counts.high)

    @property
    def initial(self) -> Floats:
        starts = padded(self.counts.starts, len(self.problem.rows))
        return starts / max(starts.sum(), 1)

    def set_env(self, env: Any, replaced: bool = False) -> None:
        if self.makes_copies:
            self._uncounted += check_copies(env, self.problem)
        self.env = env
        self._copier = Copier(env) if self.makes_copies else None
        self.snapshots = {}
        super().set_env(env, replaced)

    @contextmanager
    def running(self, env: AnyEnv) -> Iterator[None]:
        with self.workers:
            yield

    def evidence(self) -> Evidence:
        evidence = super().evidence()
        how = "restart sets" if self.settings.restart else "an observation shows"
        known = evidence.known._replace(caveat=f"{how} all that a step depends on")
        return evidence._replace(known=known)

    def collect(self, iteration: int) -> int:
        counter = self.counter
        behaviour = self.problem.extended(self.behaviour)
        steps = max(min(_GROWTH * counter.steps, 50 * math.sqrt(counter.steps)), self.least_batch)
        self._horizon = horizon = int(max(1, min(_HORIZON, counter.left - self._uncounted)))
        self._rollouts = counter.within_limit(int(max(_FEWEST, steps / _HORIZON)), horizon)
        places = self._guided_places(behaviour, counter.steps)
        before = counter.steps
        with suppress(StepLimitReached):
            self._play(behaviour, places, horizon, before, autoreset=True)
        if len(self.counts.keys):
            return counter.steps - before
        if counter.left < 1:
            raise StepLimitReached
        # No transition has been recorded yet. The first rollouts only discovered the start states,
        # and stopped because there was no policy for them. So collect another batch.
        return self.collect(iteration)

    def guide(self, guidance: Guidance) -> None:
        """Set the weights with which the next rollouts' start states are drawn.

        Half of the starts favour states whose errors affect the value most. The other half favour
        states with few visits.
        """
        super().guide(guidance)
        model = guidance.model
        behaviour = guidance.behaviour
        gamma = self.problem.gamma
        error = np.sqrt(model.variance(guidance.v, gamma) / model.divisor)
        effect = np.sqrt(model.occupancy(behaviour, gamma) * error).sum(axis=1)
        self.priorities = np.array([effect, average(behaviour, 1 / (0.1 + model.n))])

    def batch_record(self) -> dict[str, int]:
        return {"rollouts": self._rollouts, "horizon": self._horizon}

    def starts(self, policy: Floats) -> tuple[Ints, Ints]:
        # The very first rollouts may stop without taking a step, because there is no policy yet for
        # the states that they discover. So if no transition is recorded yet, two rounds are played.
        for _ in range(1 if len(self.counts.keys) else 2):
            self._play(policy, [(_AT_RESET, None)] * _RESETS, _RESET_STEPS, self.counter.steps)
        startable = self._startable()
        allowed = (self.problem.oracle.upper > 0) & startable[:, None]
        return np.flatnonzero(startable), np.flatnonzero(allowed)

    def roll_out(
        self, batch: RolloutBatch, choice: Choice, tau: float, starts: Ints, v: Floats
    ) -> Returns:
        """Play the rollouts. If the step limit interrupts them, the next call starts them again."""
        problem = self.problem
        shared = self.settings.shared
        before = self.counter.steps
        places: list[Place] = (
            [(s, None) for s in starts.tolist()] if shared else self._split(starts)
        )
        played = self._repeated(choice.policy, places, batch.rollouts, batch.horizon)
        batch.steps = self.counter.steps - before
        penalty = tau * problem.oracle.penalty(problem.extended(choice.policy))
        returns = self._returns(played, penalty, v, [each.cut_short for each in played])
        # With ``shared``, the rollouts estimate V and not Q. Unlike Q, V includes the
        # regularization penalty of the start state, so that penalty is subtracted here.
        if shared:
            returns -= penalty[starts].repeat(batch.rollouts)
        return self._summary(returns, batch.rollouts, places, played)

    def step_once(self, batch: RolloutBatch, choice: Choice, pairs: Ints, v: Floats) -> Returns:
        places = self._split(pairs)
        before = self.counter.steps
        played = self._repeated(choice.policy, places, batch.rollouts, 1)
        batch.steps += self.counter.steps - before
        returns = self._returns(played, np.zeros(len(self.problem.rows)), v, True)
        return self._summary(returns, batch.rollouts, places, [])

    def _count_checks(self) -> None:
        counted = int(min(self._uncounted, self.counter.left))
        self.counter.steps = self.counter.steps + counted
        self._uncounted = self._uncounted - counted

    def _start_weights(self, startable: Bools | bool = True) -> Floats:
        shares = (self.priorities + 1e-300) * startable
        return (shares / shares.sum(axis=1, keepdims=True)).mean(axis=0)

    def _startable(self) -> Bools:
        restarts = bool(self.settings.restart)
        kept = np.array([restarts or key in self.snapshots for key in self.problem.rows], bool)
        return kept & self.problem.current

    def _split(self, pairs: Ints) -> list[Place]:
        return [divmod(pair, len(self.problem.axes.actions)) for pair in pairs.tolist()]

    def _guided_places(self, behaviour: Floats, stream: int) -> list[Place]:
        rng = np.random.default_rng([self.seed, stream])
        count = self._rollouts
        startable = self._startable()[: self.priorities.shape[1]]
        places: list[Place] = [(_AT_RESET, 0)] * count
        if startable.any():
            weights = self._start_weights(startable)
            rows = rng.choice(len(weights), int(count * (1 - _FROM_RESETS)), p=weights)
            actions = (cumulated(behaviour[rows]) <= rng.random((len(rows), 1))).sum(axis=1)
            places[: len(rows)] = zip(rows.tolist(), actions.tolist(), strict=True)
        return places

    def _repeated(
        self, policy: Floats, places: list[Place], n: int, steps: int
    ) -> list[PlayedRollout]:
        repeated = [place for place in places for _ in range(n)]
        return self._play(policy, repeated, steps, self.counter.steps)

    def _play(
        self, policy: Floats, places: list[Place], steps: int, stream: int, autoreset: bool = False
    ) -> list[PlayedRollout]:
        """Play a rollout from each (state, first action) in ``places``, and count its transitions.

        ``stream`` is a part of the rollouts' seeds.
        """
        counter = self.counter
        plan = self._plan(self.problem.extended(policy), steps, autoreset)
        starts = self._rollout_starts(places, stream)
        played: list[PlayedRollout] = []
        self._count_checks()
        most = 1 + _CALL_STEPS * (50 if self.workers.remote else 1) // steps
        while len(played) < len(starts):
            missing = len(starts) - len(played)
            size = counter.within_limit(min(missing, most), steps)
            trajectories = self.workers.map(plan.play, starts[len(played) :][:size])
            with uninterrupted():
                self._record(trajectories)
            played += trajectories
        return played

    def _plan(self, policy: Floats, steps: int, autoreset: bool) -> RolloutPlan:
        problem = self.problem
        return RolloutPlan(
            env=self.env,
            observations=problem.observations,
            actions=problem.spaces.actions,
            restart=self.settings.restart,
            copier=self._copier,
            policy=dict(zip(problem.rows, cumulated(policy).tolist(), strict=True)),
            defaults={mask: cumulated(p).tolist() for mask, p in problem.defaults().items()},
            copied=set(self.snapshots),
            costs=problem.objective.observed_costs,
            monitor=problem.monitor,
            steps=steps,
            autoreset=autoreset,
        )

    def _rollout_starts(self, places: list[Place], stream: int) -> list[RolloutStart]:
        """Return the starting point and the seeds of a rollout for each (state, first action).

        For a given state, the k-th rollout of every action starts from the same copy of the
        environment, and uses the same random numbers in its first step (common random numbers).
        """
        keys = list(self.problem.rows)
        turns = Counter[Place]()
        starts = []
        for row, action in places:
            turn = turns[row, action]
            turns[row, action] += 1
            common, own = (_seed(self.seed, stream, row, turn, x) for x in (None, (action,)))
            if row == _AT_RESET:
                starts.append(RolloutStart(None, None, None, common, own))
            elif self.settings.restart:
                observation = keys[row], self.problem.shown_mask(row)
                starts.append(RolloutStart(observation, None, action, common, own))
            else:
                kept = self.snapshots[keys[row]]
                snapshot, observation = kept[-1 - turn % len(kept)]
                starts.append(RolloutStart(observation, snapshot, action, common, own))
        return starts

    def _record(self, trajectories: Sequence[PlayedRollout]) -> None:
        problem = self.problem
        rows = []
        actions = len(self.problem.axes.actions)
        self.counter.steps += sum(len(each.steps) for each in trajectories)
        for trajectory in trajectories:
            self.counts.add_starts([problem.visit(*each) for each in trajectory.resets])
            for step in trajectory.steps:
                pair = problem.visit(*step.observation) * actions + step.action
                successor = ENDED if step.terminated else problem.visit(*step.next_observation)
                rows.append((pair, successor, step.reward))
                if step.truncated and not step.terminated:
                    self.counts.add_truncations([successor])
            while trajectory.snapshots:
                snapshot = trajectory.snapshots.pop(0)
                kept = self.snapshots.setdefault(snapshot.observation[0], deque())
                kept.append(snapshot)
                while len(kept) > min(_COPIES, 1 + _ALL_COPIES // len(self.snapshots)):
                    kept.popleft()
        pairs, successors, rewards = np.array(rows).reshape(-1, 3).T
        costs = [step.costs for each in trajectories for step in each.steps if step.costs]
        self.counts.add(pairs.astype(np.int64), successors.astype(np.int64), rewards, costs)

    def _returns(
        self,
        played: list[PlayedRollout],
        penalty: Floats,
        v: Floats,
        completed: Sequence[bool] | bool,
    ) -> Floats:
        """Each trajectory's return, bootstrapped from ``v`` where ``completed`` is true."""
        rows = self.problem.rows
        gamma = self.problem.gamma
        steps = [step for each in played for step in each.steps]
        lengths = np.array([len(each.steps) for each in played])
        last = [rows.get(each.steps[-1].next_observation[0], 0) for each in played if each.steps]
        returns = np.zeros(len(played))
        some = lengths > 0
        returns[some] = on_policy_returns(
            np.array([step.reward for step in steps]),
            np.array([0.0 if step.terminated else gamma for step in steps]),
            penalty[[rows[step.observation[0]] for step in steps]],
            lengths[some],
            padded(v, len(rows))[last] * np.broadcast_to(completed, len(played))[some],
        )
        return returns

    def _summary(
        self, returns: Floats, n: int, places: list[Place], played: list[PlayedRollout]
    ) -> Returns:
        each = returns.reshape(-1, n)
        everywhere = len(dict(places)) == len(self.problem.rows)
        unbiased = everywhere and not any(trajectory.cut_short for trajectory in played)
        return Returns.of_moments(np.array([each.sum(axis=1), (each**2).sum(axis=1)]), n, unbiased)


def _seed(*parts: object) -> int:
    return int.from_bytes(blake2b(repr(parts).encode(), digest_size=4).digest(), "little") >> 1
