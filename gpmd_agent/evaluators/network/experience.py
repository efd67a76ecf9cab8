"""Experience for a replay buffer: the policy's own episodes, with exploration.

Exploration is εz-greedy (Dabney, Ostrovski and Barreto, 2021), within the hard rules.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_agent.evaluators.network.replay_buffer import ReplayBuffer
from gpmd_agent.evaluators.shared.network import RECENT_STATES
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.qfunctions.network import NetworkQ
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.runs.plan import LIMITED_DISCOUNTS, RunPlan, steps_needed
from gpmd_agent.runs.player import FAILS_PAST_LIMIT
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs, Sums
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.measuring import Measurer
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.play.adapters import AnyEnv, EnvAdapter, Observation
from gpmd_envs.play.collector import Collector, Transition
from gpmd_envs.play.wrappers import TimeLimits
from gpmd_envs.spaces.index import is_image
from gpmd_envs.warnings import EnvironmentWarning

# Episodes are played in stretches of steps called runs, each of which either explores or measures
# the policy. If episodes have no time limit, a run that measures a total reward or cost (as opposed
# to a mean per step) is planned to last at least this many steps.
_LEAST_RUN = 1000
# A stretch of steps that measures a mean cost per step lasts twice the environment's time limit,
# clipped to this range of steps.
_RUN_FOR_MEANS = 150, 300
# The share of the steps that is played without exploration, to measure the policy.
_MEASURING = 0.3
# The share of the steps that is played without exploration during the first EARLY_STEPS. It is
# small, because those steps are better spent on exploring.
_MEASURING_EARLY = 0.05
# The number of steps in the early phase of training, which is spent mostly on exploring. Steps in
# episodes that gave no learning signal do not count (see ``ExperienceSampler.informative_steps``).
EARLY_STEPS = 5000
# The share of the steps that is played without exploration if there are budgets. The costs of those
# runs steer the Lagrange multipliers.
_MEASURING_COSTS = 0.5
# The runs that explore use Lagrange multipliers that are scaled by this factor. At its full size, a
# multiplier can make giving up on the task as good as solving it. The replay buffer would then fill
# with failures, and the network would not learn how to solve the task at a lower cost. The factor
# was tried on LunarLander under a limit on fuel, and compared only with 1.
_LENIENCE = 0.6
# ``ExperienceSampler.uninformative`` counts the steps of episodes that gave no learning signal. One
# very long episode adds at most this many steps to that count, because its length is counted from
# zero again whenever it reaches this number.
_LONGEST_EPISODE = 2000
# The most steps for which an exploratory action is repeated. Repeating an action gets further
# from the start than a new random action at every step does.
_LONGEST_DURATION = 200

# Maps each exploring component of the action to its preferred value and its remaining steps.
Preferences = dict[int, tuple[int, int]]


class _Stretch(NamedTuple):
    """A run that has just ended in one sub-environment.

    A run is a stretch of consecutive steps within one episode. It either explores throughout, or
    measures the policy without exploration.
    """

    env: int
    measured: Runs | None  # The run's summed reward and costs, or None if the run explored.


class _Behaviour(NamedTuple):
    """The policies that take the steps.

    Attributes:
        policy: The policy that is being evaluated.
        lenient: The policy of the runs that explore, which has lower Lagrange multipliers.
        epsilon: The probability at each step that an exploratory action starts.
        measured: The policy of the runs without exploration, or None for no such runs.
        tau: The weight of the penalty.
    """

    policy: OraclePolicy
    lenient: OraclePolicy
    epsilon: float
    measured: OraclePolicy | None
    tau: float

    def measuring(self) -> "_Behaviour":
        """The behaviour of a run without exploration."""
        assert self.measured is not None
        return self._replace(policy=self.measured, lenient=self.measured, epsilon=0.0)


class _Observed(NamedTuple):
    observation: Observation
    inputs: Floats
    rules: Floats
    number: int  # The observation's number in the replay buffer.


@dataclass
class _Episode:
    """The current episode of one sub-environment."""

    at: _Observed
    penalty: float = 0.0  # The policy's regularization penalty τ·h(π) in the current state.
    # False if exploration made the last action more likely than it is under the evaluated policy.
    on_policy: bool = True
    preferences: Preferences = field(default_factory=dict)
    length: int = 0
    lowest: float = np.inf  # The lowest and the highest reward of the episode.
    highest: float = -np.inf
    age: int = 0  # The steps since the sub-environment was reset.
    measures: bool = False  # Whether the current run measures the policy, without exploration.
    # The reward, the costs, the penalty and the duration of each step of the run, for ``Sums.add``.
    run: list[list[float]] = field(default_factory=list)
    due: int = 0  # The length at which the current run ends.


class ExperienceSampler(Sampler):
    """Plays episodes with exploration, and stores their steps in a replay buffer.

    As in Watkins's Q(λ), a return stops before an action that exploration made more likely.

    Some runs are played without exploration, to measure the policy. Their steps are also used for
    training. Only a cost that is summed over an episode ends at the environment's time limit, so a
    run that measures any other kind of cost may continue past that limit.

    Attributes:
        uninformative: The number of steps in episodes that had the same non-positive reward at
            every step, and were truncated, whether by the time limit or for any other reason. Such
            episodes failed to find a distant goal.
    """

    problem: FeatureProblem
    takes_steps = True
    episodes: deque[tuple[float, int]]
    costs: CostRecord
    saved = ("uninformative", "_measured_ahead", "_has_terminated")

    def __init__(
        self, buffer_size: int, problem: FeatureProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(problem, counter, seed)
        self.episodes = deque(maxlen=100)
        self.costs = CostRecord(problem.objective)
        self.uninformative = 0
        # The steps played without exploration so far, minus the number that their share calls for.
        self._measured_ahead = 0.0
        self._has_terminated = False  # Whether any episode has terminated.
        self.recent, self.first = (deque[Observation](maxlen=RECENT_STATES) for _ in range(2))
        heads = len(self.costs.sums)
        rules = problem.oracle.tables().shape[1:]
        self._sizes = problem.spaces.actions.part_sizes
        space = problem.observations.space
        dtype = space.dtype if problem.image and is_image(space) else np.float32
        self.buffer = ReplayBuffer(
            buffer_size, problem.width, rules, heads, len(self._sizes), dtype
        )

    @property
    def informative_steps(self) -> int:
        """The step count, without the episodes that gave no learning signal.

        Such an episode was truncated, and had the same non-positive reward at every step. All
        schedules use this count, except the schedule of the exploration rate ε.
        """
        return self.counter.steps - self.uninformative

    @property
    def _measuring(self) -> float:
        """The share of the steps to play without exploration, in order to measure the policy."""
        if self.costs.criteria:
            return _MEASURING_COSTS
        return _MEASURING if self.informative_steps >= EARLY_STEPS else _MEASURING_EARLY

    @contextmanager
    def running(self, env: AnyEnv) -> Iterator[None]:
        problem = self.problem
        envs = EnvAdapter.of(env, problem.observations, problem.spaces.actions)
        collector = Collector(envs, problem.objective.observed_costs, problem.monitor)
        self._collector = collector
        collector.episodes = self.episodes
        collector.on_step = self.counter.on_step
        collector.on_reset = self.first.append
        self.rng = np.random.default_rng([self.seed, self.counter.steps])
        self._current: dict[int, _Episode] = {}
        self._env = env
        self._time_limits = TimeLimits(env)
        try:
            yield
        finally:
            self._time_limits.restore()

    def collect(
        self,
        policy: OraclePolicy,
        measured: OraclePolicy | None,
        tau: float,
        epsilon: float,
        steps: int,
    ) -> list[Runs]:
        """Add ``steps`` steps to the buffer, and return the completed runs of ``measured``."""
        completed = []
        behaviour = _Behaviour(policy, self._lenient(policy), epsilon, measured, tau)
        for run in self._play(behaviour, steps):
            self._time_limits.restore(run.env)
            if run.measured:
                completed.append(run.measured)
        return completed

    def stop_playing(self) -> None:
        self._time_limits.restore()

    def play_runs(self, policy: OraclePolicy, tau: float, steps: float) -> Runs | None:
        measurer = Measurer(self.problem, self.costs, self.counter, self.seed)
        plan = measurer.plan(self._env, steps, only_costs=True, terminates=self._has_terminated)
        runs = measurer.play(self._env, [policy], tau, plan, steps)
        return runs[0] if runs else None

    def take_over(self, table: OnlineSampler) -> None:
        """Fill the buffer with the steps that a tabular sampler has counted.

        Steps with the same state, action and successor all get their mean reward.
        """
        problem = self.problem
        counts = table.counts
        seen = table.problem
        observations = [(key, seen.shown_mask(row)) for key, row in seen.rows.items()]
        means = counts.totals[1::2] / counts.totals[0]
        for pair, successor, count, (reward, *costs) in zip(
            *counts.transitions(), counts.totals[0].astype(int), means.T, strict=True
        ):
            state, action = divmod(int(pair), len(problem.axes.actions))
            ends = successor == ENDED
            following = observations[successor]
            step = Transition(0, observations[state], action, reward, following, ends, False, costs)
            rewards = problem.rewards_of(step)
            for _ in range(count):
                number = self._observed(step.observation).number
                after = None if ends else self._observed(following).number
                self.buffer.add(number, after, action, rewards, problem.gamma * (not ends))
                self.costs.add_steps(rewards[None])

    def state(self) -> State:
        parts = {name: getattr(self, name).state() for name in ("buffer", "costs")}
        return super().state() | parts | {"episodes": list(self.episodes)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.buffer.restore(state["buffer"])
        self.costs.restore(state["costs"])
        self.episodes.extend(state["episodes"])

    def _lenient(self, policy: OraclePolicy) -> OraclePolicy:
        """Return ``policy`` with lower multipliers, or the object itself if none can be lowered.

        A budget on a mean per step keeps its multiplier. A run that measures such a cost continues
        from where the previous run stopped, so its costs would include the after-effects of an
        exploring run that overspent.
        """
        if not isinstance(policy.q, NetworkQ):
            return policy
        shares = np.array([1.0 if each.average else _LENIENCE for each in self.costs.criteria])
        lower = shares * policy.q.multipliers
        if not (lower < policy.q.multipliers).any():
            return policy
        return policy.mixed(np.ones(1), lower[None])

    def _play(self, behaviour: _Behaviour, steps: int) -> Iterator[_Stretch]:
        """Take and record the steps."""
        collector = self._collector
        if not collector.observations:
            collector.reset(int(self.rng.integers(1 << 31)))
        act = partial(self._act, behaviour=behaviour)
        try:
            for step in collector.collect(act, int(min(steps, self.counter.left))):
                run = self._record(step, behaviour)
                if run:
                    yield run
        except Exception as error:  # The user's environment may fail in any way.
            limits = self._time_limits
            if not any(each.age >= limits.steps(i) for i, each in self._current.items()):
                raise
            warn(FAILS_PAST_LIMIT.format(error), EnvironmentWarning, stacklevel=2)
            limits.keep()
            collector.observations = []
            self._current.clear()

    def _act(self, observations: list[Observation], behaviour: _Behaviour) -> list[Any]:
        current = self._current
        groups = defaultdict[bool, list[int]](list)
        for i, observation in enumerate(observations):
            if i not in current or current[i].at.observation is not observation:
                current[i] = _Episode(self._observed(observation))
            if not current[i].run:
                self._begin_run(i, current[i], behaviour)
            groups[current[i].measures].append(i)
        actions: dict[int, Any] = {}
        for measures, members in groups.items():
            chosen = self._chosen(
                [current[i] for i in members], behaviour.measuring() if measures else behaviour
            )
            actions.update(zip(members, chosen, strict=True))
        return [actions[i] for i in range(len(observations))]

    def _begin_run(self, env: int, episode: _Episode, behaviour: _Behaviour) -> None:
        """Decide whether a sub-environment's next run explores, or measures the policy."""
        limit = self._time_limits.steps(env)
        due = self._measured_ahead <= 0 and episode.age < limit and behaviour.measured is not None
        episode.measures = due
        episode.preferences = {}
        episode.due = self._run_length(limit)
        has_means = any(criterion.average for criterion in self.costs.criteria)
        if episode.measures and (has_means or episode.due > limit):
            self._time_limits.lift(env)

    def _chosen(self, episodes: list[_Episode], behaviour: _Behaviour) -> list[Any]:
        policy, lenient, epsilon, _, tau = behaviour
        if len(episodes) == 1:
            batch = self.problem.batch_of_one(episodes[0].at.inputs, episodes[0].at.rules)
        else:
            _, inputs, rules, _ = zip(*(episode.at for episode in episodes), strict=True)
            batch = self.problem.batch_of(np.array(inputs), np.array(rules))
        own, penalties, *_ = policy.at(batch)
        preferences = [episode.preferences for episode in episodes]
        played = own if lenient is policy else lenient.at(batch).policy
        played = explored(played, batch.oracle, self._sizes, preferences, epsilon, self.rng)
        kind = self.problem.spaces.actions
        actions = [kind.draw(row, self.rng.random) for row in kind.prepared(played)]
        for i, (episode, action) in enumerate(zip(episodes, actions, strict=True)):
            episode.on_policy = played is own or not (played[i] > own[i])[action].any()
            episode.penalty = tau * penalties[i]
        return actions

    def _observed(self, observation: Observation) -> _Observed:
        inputs = self.problem.inputs(*observation)
        rules = self.problem.rules_at(observation)
        self.problem.note_one(observation)
        return _Observed(observation, inputs, rules, self.buffer.observe(inputs, rules))

    def _record(self, step: Transition, behaviour: _Behaviour) -> _Stretch | None:
        problem = self.problem
        episode = self._current[step.env]
        rewards = problem.rewards_of(step)
        number = episode.at.number
        if not step.terminated:
            episode.at = self._observed(step.next_observation)
        clock = problem.clock
        duration = step.costs[-1] if clock.timed else 1.0
        if clock.timed or clock.average:
            clock.add(step.reward, duration)
        successor = None if step.terminated else episode.at.number
        discount = 0.0 if step.terminated else clock.discounts(duration)
        learned = clock.learned(rewards, duration)
        self.buffer.add(
            number, successor, step.action, learned, discount, episode.penalty, episode.on_policy
        )
        self.recent.append(step.observation)
        self.counter.steps += 1
        self.costs.add_steps(rewards[None])
        episode.run.append([*rewards.tolist(), episode.penalty, duration])
        episode.age += 1
        if behaviour.measured:
            self._measured_ahead += episode.measures - self._measuring
        self._has_terminated |= step.terminated
        self._note_reward(episode, step)
        if step.terminated or step.truncated:
            del self._current[step.env]
        return self._completed_run(episode, step)

    def _note_reward(self, episode: _Episode, step: Transition) -> None:
        """Track the range of the episode's rewards, to detect an episode with no learning signal.

        If the episode is truncated and had the same non-positive reward at every step, its steps
        are added to ``uninformative``.
        """
        over = step.terminated or step.truncated
        episode.length += 1
        episode.lowest = min(episode.lowest, step.reward)
        episode.highest = max(episode.highest, step.reward)
        if over:
            uninformative = not step.terminated and episode.lowest == episode.highest <= 0
            self.uninformative += uninformative * episode.length
            if uninformative and not self.costs.criteria:
                # The policy has found no goal yet, and there are no costs to measure. So the next
                # run explores instead of measuring the policy.
                self._measured_ahead = max(self._measured_ahead, 1.0)
        if over or episode.length >= _LONGEST_EPISODE:
            episode.length = 0

    def _completed_run(self, episode: _Episode, step: Transition) -> _Stretch | None:
        """The run that this step completes, if any."""
        rows = episode.run
        if len(rows) < episode.due and not (step.terminated or step.truncated):
            return None
        episode.run = []
        if not episode.measures:
            return _Stretch(step.env, None)
        limit = self._time_limits.steps(step.env)
        plan = RunPlan(self.problem.objective.criteria, episode.due, limit)
        # A run continues where the previous run stopped, so only an episode's first steps are a
        # burn-in. If episodes terminate, even the first steps belong to the long-run average.
        burn_in = plan.windows(1, self.rng)[0] * (not self._has_terminated)
        sums = Sums(plan, np.maximum(burn_in - (episode.age - len(rows)), 0), np.array([len(rows)]))
        run = np.zeros(1, np.int64)
        sums.add(run.repeat(len(rows)), np.array(rows))
        if step.terminated or (step.truncated and episode.age < limit):
            sums.end_episodes(run, step.terminated)
        return _Stretch(step.env, sums.finished())

    def _run_length(self, time_limit: float) -> int:
        """The number of steps after which a run ends, if its episode has not ended before."""
        criteria = self.costs.criteria
        for_mean = int(min(max(2 * time_limit, _RUN_FOR_MEANS[0]), _RUN_FOR_MEANS[1]))
        discount = LIMITED_DISCOUNTS[time_limit == math.inf]
        pace = self.problem.pace
        needed = [steps_needed(each, time_limit, for_mean, discount, pace) for each in criteria]
        if not (criteria and all(each.average for each in criteria)):
            needed.append(_LEAST_RUN if time_limit == math.inf else int(time_limit))
        return max(needed)


def explored(
    policy: Floats,
    oracle: Oracle,
    sizes: Sequence[int],
    preferences: Sequence[Preferences],
    epsilon: float,
    rng: np.random.Generator,
) -> Floats:
    """The action probabilities under εz-greedy exploration.

    With probability ε, a component of the action starts to prefer a random value, for a number of
    steps that is drawn from Zipf(2). The preferred value gets as much probability as the hard rules
    in ``oracle`` allow. Each row of ``policy`` has its own entry in ``preferences``, which this
    function advances by one step. If nothing explores, the result is the object ``policy`` itself.
    """
    for own in preferences:
        for part, size in enumerate(sizes):
            if rng.random() < epsilon and part not in own:
                duration = min(rng.zipf(2), _LONGEST_DURATION)
                own[part] = int(rng.integers(size)), duration
    if not any(preferences):
        return policy
    scores = rng.random(policy.shape)
    explores = np.zeros(policy.shape, bool)
    for i, own in enumerate(preferences):
        for part, (value, left) in list(own.items()):
            start = sum(sizes[:part])
            scores[i, start + value] = 2.0
            explores[i, start : start + sizes[part]] = True
            own[part] = value, left - 1
            if left == 1:
                del own[part]
    return np.where(explores, oracle.greedy(scores), policy)
