"""Measures a rule's candidates: exactly in a model, or by runs that fit into a number of steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpmd_agent.problems.budget import NO_EPISODES, Budget
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import FEWEST_RUNS, judged, with_status
from gpmd_agent.runs.plan import RunPlan, run_length
from gpmd_agent.runs.player import Player
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs
from gpmd_agent.scoring.played import PlayedSource, checked, significant_drift
from gpmd_agent.scoring.sources import EndlessEpisode, ModelSource
from gpmd_agent.tuning.actors import RuleActor
from gpmd_agent.tuning.population import BlockSimulation, Population
from gpmd_agent.tuning.ranges import Candidate
from gpmd_agent.tuning.scores import Score
from gpmd_envs.play.wrappers import TimeLimits
from gpmd_envs.simulation.batches import derived_seed
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator

ActorFor = Callable[[Candidate], RuleActor]

# The share of the steps for the confirming runs, which evaluate the chosen candidate after the
# search, as a pair: (without budgets, with budgets).
_CONFIRMING_SHARE = 0.1, 0.15
# The chosen candidate is first judged after this share of the steps for its final evaluation. If it
# is then over a budget, a safer candidate replaces it.
_BEFORE_RETREAT = 2 / 3
# The share of the steps for a first trial, which shows how long the runs are.
_PILOT_SHARE = 0.002
# Tuning is refused if ``total_timesteps`` is too small for this many runs.
_FEWEST_IN_ALL = 20
# The length of a run is chosen from the steps that a candidate gets, after dividing those steps by
# this number. That gives more and shorter runs, which a simulator steps faster.
_SHORTENING = 4
# In a simulator, each candidate's runs form one block of a batch, and most of the time goes to the
# overhead of calling the user's functions once for each block. So with more steps, the blocks
# should get larger, and not only more numerous. The number of blocks in a whole search is at most
# this many times the number of runs in one block.
_BLOCKS_PER_RUN = 50
# At least this many runs are needed to test whether the mean reward still drifts at the end of a
# run.
_DRIFT_RUNS = 30
# The most runs that a simulator plays at once, over all candidates.
_LARGEST_BATCH = 100_000
# A batch may have more runs than would fit at full length, if runs tend to end early. The expected
# steps of such a batch are at most this share of the steps left.
_ROOM = 0.6
# This share of a trial's steps may stay unused. Using them up would take a series of ever smaller
# batches of runs, and small batches are slow.
_UNUSED = 0.25
# A run is never lengthened beyond the total number of steps divided by this number.
_FEWEST_LONG_RUNS = 1000
# The number of steps from which the mean duration of a step is estimated.
_PACE_STEPS = 200


class ModelTrials:
    """Exact trials in a known model. They take no steps, and no candidate is computed twice."""

    left = confirming_steps = math.inf
    fewest = 1.0

    def __init__(
        self,
        source: ModelSource,
        actor_for: ActorFor,
        criterion: Criterion,
        budgets: Sequence[Budget],
    ) -> None:
        self.source = source
        self.actor_for = actor_for
        self.criterion = criterion
        self.budgets = budgets
        self._scores: dict[Candidate, Score] = {}

    def scores(
        self, candidates: Sequence[Candidate], steps: float, earlier: Sequence[Score] = ()
    ) -> list[Score]:
        return list(map(self._score, candidates))

    def notice(self, best: Score) -> None:
        """Do nothing. ``PlayedTrials`` adapts its runs' length here, but a model needs no runs."""

    def confirmed(self, ranked: Sequence[Candidate]) -> tuple[Candidate, Evaluation]:
        """Return the first of the ``ranked`` candidates, with its exact evaluation."""
        actor = self.actor_for(ranked[0])
        return ranked[0], self.source.evaluate([actor], self.criterion, self.budgets)

    def _score(self, candidate: Candidate) -> Score:
        if candidate not in self._scores:
            actor = self.actor_for(candidate)
            # Testing whether the rule chooses its actions at random takes many calls of the rule.
            # So only the first candidate is tested, which the value None asks for.
            actor.draws_at_random = False if self._scores else None
            nothing = np.zeros(len(self.budgets))
            try:
                found = self.source.evaluate([actor], self.criterion, self.budgets)
                self._scores[candidate] = Score(found.value, found.costs, nothing)
            except EndlessEpisode:
                found = None
            if found is None or not np.isfinite([found.value, *found.costs]).all():
                self._scores[candidate] = Score(0.0, nothing, nothing, endless=1.0)
        return self._scores[candidate]


class PlayedTrials:
    """Trials in an environment or a ``Simulator``, which never take more than ``steps`` in all.

    Args:
        source: The environment, with the seed of all the runs.
        actor_for: Makes the actor for a candidate.
        criterion: How the reward is summed.
        budgets: The budgets.
        steps: The steps for the search and the confirming runs together.
        pilot: The candidate that is played first, to see how long the runs are.

    Attributes:
        given: Which of ``action_masks`` and ``action_limits`` the environment has given.

    Raises:
        ValueError: The steps are too few for a search.
    """

    def __init__(
        self,
        source: PlayedSource,
        actor_for: ActorFor,
        criterion: Criterion,
        budgets: Sequence[Budget],
        steps: int,
        pilot: Candidate,
    ) -> None:
        self.source = source
        self.actor_for = actor_for
        self.budgets = budgets
        self.given = set[str]()
        self.confirming_steps = _CONFIRMING_SHARE[bool(budgets)] * steps
        self.counter = StepCounter(limit=steps - self.confirming_steps)
        self._steps = steps
        self._criteria = [criterion, *(criterion.of_cost(budget.per) for budget in budgets)]
        self._least_runs = FEWEST_RUNS if budgets else 1
        self._terminates = False  # Whether an episode has been seen to end before its run did.
        # The length of the latest runs, as a share of the length that was planned for them.
        self._share_played = 1.0
        # The shortest run length, which is raised if the mean reward still drifts at the end of the
        # runs.
        self._least_length = 0
        self._drifts = np.zeros(0)
        actor = actor_for(pilot)
        actor.enter(source.stage)
        timed = any(each.duration and not each.by_episode for each in self._criteria)
        self._pricing = source.pricing(actor, criterion.duration if timed else None, budgets)
        self._pace = self._mean_duration(pilot) if timed and criterion.gamma < 1 else None
        length = self._plan(0).length
        if self._played([pilot], self._plan(0), _PILOT_SHARE * steps, 1):
            length = math.ceil(length * self._share_played)
        if steps < _FEWEST_IN_ALL * length:
            raise ValueError(
                f"total_timesteps={steps:,} is too few to tune a rule, since one run takes about "
                f"{length:,} steps; give at least {_FEWEST_IN_ALL * length:,}, or a lower max_steps"
            )
        block = math.sqrt(steps / length / _BLOCKS_PER_RUN) * is_simulator(source.env)
        self.fewest = length * max(block, self._least_runs, getattr(source.env, "num_envs", 1))

    @property
    def left(self) -> float:
        return self.counter.left

    def scores(
        self, candidates: Sequence[Candidate], steps: float, earlier: Sequence[Score] = ()
    ) -> list[Score]:
        plan = self._plan(steps / len(candidates))
        played = self._played(candidates, plan, steps, self._least_runs)
        if played and earlier:
            played = [Runs.joined([x.runs or y, y]) for x, y in zip(earlier, played, strict=True)]
        return list(map(Score.of, played))

    def notice(self, best: Score) -> None:
        """Double the runs' length if the best candidates' reward is still drifting at their end.

        Short runs would otherwise favour a rule that looks good while a queue is building up.
        """
        criterion = self._criteria[0]
        if best.runs is None or not criterion.average or criterion.max_steps:
            return
        self._drifts = np.append(self._drifts, best.runs.drift)
        longest = min(run_length([criterion], math.inf), self._steps // _FEWEST_LONG_RUNS)
        if len(self._drifts) >= _DRIFT_RUNS and significant_drift(self._drifts, best.value):
            self._least_length = min(2 * int(best.runs.lengths.max()), longest)
            self._drifts = np.zeros(0)

    def confirmed(self, ranked: Sequence[Candidate]) -> tuple[Candidate, Evaluation]:
        """Evaluate the first of the ``ranked`` candidates on fresh runs, with the steps left.

        The candidate is judged after the share ``_BEFORE_RETREAT`` of those steps. If it is then
        over a budget, the second candidate takes its place, and is evaluated on the remaining runs
        alone.
        """
        self.counter.limit = self._steps
        plan = self._plan(self.left)
        chosen = ranked[0]
        played = []
        if ranked[1:]:
            played = self._played([chosen], plan, _BEFORE_RETREAT * self.left, 1)
            if played and self.left >= FEWEST_RUNS * plan.length * self._share_played:
                found = with_status(judged(played[0], plan), self.budgets)
                if "over" in found.budget_status:
                    chosen, played = ranked[1], []
        played += self._played([chosen], plan, self.left, 1)
        if not played:
            raise ValueError(
                f"total_timesteps={self._steps:,} left too few steps for a run of the tuned rule, "
                f"which may take {plan.length:,}; give more steps, or a lower max_steps"
            )
        runs = Runs.joined(played)
        if np.isinf(runs.totals[:, 1:]).all(axis=0).any():
            raise ValueError(NO_EPISODES)
        return chosen, with_status(checked(judged(runs, plan), [runs], plan), self.budgets)

    def _plan(self, steps: float) -> RunPlan:
        """Choose the length of a candidate's runs, which take about ``steps`` steps in all."""
        limit = TimeLimits(self.source.env).steps(0)
        steps /= _SHORTENING
        length = run_length(self._criteria, limit, steps, self._pace, self._terminates)
        return RunPlan(self._criteria, max(length, self._least_length), limit)

    def _mean_duration(self, candidate: Candidate) -> float | None:
        by_time = replace(self._criteria[0], gamma=1.0, average=True)
        plan = RunPlan([by_time] * len(self._criteria), _PACE_STEPS, restarts=True)
        played = self._played([candidate], plan, _PILOT_SHARE * self._steps, 1)
        return played[0].spans[:, 0].sum() / played[0].weights[:, 0].sum() if played else None

    def _played(
        self, candidates: Sequence[Candidate], plan: RunPlan, steps: float, least: int
    ) -> list[Runs]:
        """Play at least ``least`` runs of each candidate, and about ``steps`` steps in all.

        The runs are fewer if the step limit comes first, and the list is empty if there are none.
        """
        counter, source = self.counter, self.source
        actors = list(map(self.actor_for, candidates))
        player = Player(plan, self._pricing, counter)
        began = counter.steps
        if is_simulator(source.env):
            played = self._in_batches(player, actors, began + steps, least)
        else:

            def enough(runs: int, _: int) -> bool:
                taken = counter.steps - began
                return runs >= least and taken * (1 + 0.5 / runs) >= steps

            for actor in actors:
                actor.enter(source.stage)
            played = source.in_environment(player, actors, enough, self._seed())
            self.given.update(*(actor.given for actor in actors))
        if played:
            lengths = np.array([runs.lengths for runs in played])
            self._share_played = float(lengths.max(axis=0).mean() / plan.length)
            self._terminates |= not plan.criteria[0].average and lengths.min() < plan.length
        return played

    def _in_batches(
        self, player: Player, actors: Sequence[RuleActor], end: float, least: int
    ) -> list[Runs]:
        """Play batches until about the step count ``end``.

        If the step limit interrupts a batch, all its runs are lost. So a batch is sized either to
        fit even at full length, or so that its expected steps are at most the share ``_ROOM`` of
        the steps left.
        """
        counter, blocks = self.counter, len(actors)
        # Several candidates share one batch, with a block of rows for each. A single candidate is
        # played directly, so that error messages describe the arrays of the user's own functions,
        # and not a combined batch.
        actor = Population(actors) if blocks > 1 else actors[0]
        actor.enter(self.source.stage)
        arguments = self.source.env, actor.actions, self._pricing.observed
        simulation = (
            BlockSimulation(*arguments, blocks) if blocks > 1 else FunctionSimulation(*arguments)
        )
        longest = blocks * player.plan.length
        unused = _UNUSED * (end - counter.steps)
        batches: list[list[Runs]] = []
        while not batches or end - counter.steps > unused:
            expected = longest * self._share_played
            room = max(counter.left / longest, _ROOM * counter.left / expected)
            wanted = max((end - counter.steps) / expected, 0 if batches else least)
            count = int(min(wanted, room, max(_LARGEST_BATCH // blocks, 1)))
            if not (count or (not batches and counter.left >= blocks)):
                break
            count = max(count, 1)
            played = player.in_simulation([simulation], [actor], count, self._seed(), blocks)
            if not played:
                break
            batches.append(
                [played[0].part(slice(i * count, (i + 1) * count)) for i in range(blocks)]
            )
            lengths = played[0].lengths.reshape(blocks, count)
            self._share_played = float(lengths.max(axis=0).mean() / player.plan.length)
        return [Runs.joined(parts) for parts in zip(*batches, strict=True)]

    def _seed(self) -> int:
        return derived_seed(self.source.seed, self.counter.steps)
