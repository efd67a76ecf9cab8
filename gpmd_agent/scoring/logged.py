"""Off-policy evaluation: a policy's value from a log of another policy's decisions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.actors.base import Actor, Query
from gpmd_agent.evaluators.logged.estimator import SamplePolicy
from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.choosing import is_regression, network_for
from gpmd_agent.logs.cross_fitting import CrossFitting
from gpmd_agent.logs.decisions.outcomes import Decisions
from gpmd_agent.logs.doubly_robust import Scores
from gpmd_agent.logs.estimate import OffPolicyEstimate, described
from gpmd_agent.logs.model_based import estimate_in_table
from gpmd_agent.logs.short_episodes import TableFolds, can_be_reweighted
from gpmd_agent.logs.steps import FOLDS, cost_tables, steps_of
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.matching import ABSENT, action_columns
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import axes_of_log
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import Coded, States, observations
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import with_status
from gpmd_agent.scoring.fitted_on import corrected, fit_that_knows, with_own_estimate
from gpmd_agent.scoring.sources import Source
from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.cells import is_number
from gpmd_envs.numerics.arrays import Floats, Ints, pieces
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.play.randomness import random_state_kept, reseed
from gpmd_envs.spaces.batches import Values
from gpmd_envs.warnings import EstimateWarning

# The maximum number of training rounds for one policy's Q.
_MOST_ROUNDS = 100
# A log with only a few long episodes is cut into blocks whose length depends on the horizon 1/(1 −
# γ). The long-run average has no γ, so it uses this horizon.
_AVERAGED_HORIZON = 20


class LogSource(Source):
    """A log, on which policies get off-policy estimates.

    The estimates are doubly robust, with one exception. If the states are treated as a table and
    the episodes are long, the policy is evaluated in the MDP that is estimated from the log.

    Args:
        log: The log, which has a column of costs for each heading in ``observed``.
        observed: The headings of the cost columns.
        network: The user's choice of a network or a table, as in ``fit``. It does not affect a log
            of single decisions.
        seed: The seed for the folds, and for any random draws of a policy that is a function.
    """

    axes: Axes

    def __init__(
        self, log: Log, observed: Sequence[str], network: bool | Network | None, seed: int
    ) -> None:
        self.log = log
        self.axes = axes_of_log(log)
        self._columns = dict(zip(observed, log.costs, strict=True))
        self._network = network
        self._seed = seed
        self._decisions: tuple[Sequence[Budget], Decisions] | None = None

    @cached_property
    def _settings(self) -> Network | None:
        return network_for(self.log, self._network, None, ())

    def decisions(self, budgets: Sequence[Budget]) -> Decisions:
        """Return the fitted outcome and behaviour models for a log of one-step episodes.

        The models depend on ``budgets``, and are cached for the most recent budgets.
        """
        if self._decisions is None or list(self._decisions[0]) != list(budgets):
            self._decisions = budgets, Decisions(self._with_costs(budgets), budgets, self._seed)
        return self._decisions[1]

    def evaluate(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        if is_regression(self.log):
            found = self._evaluate_decisions(actors, criterion, budgets)
        else:
            found = super().evaluate(actors, criterion, budgets)
        own = None if actors[1:] else fit_that_knows(actors[0], self.log, criterion, self.table)
        if own:
            return with_status(with_own_estimate(found, own, budgets), budgets)
        return with_status(corrected(found, self.log, actors, criterion), budgets)

    def _evaluate_decisions(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        if self._network is not None:
            network_for(self.log, self._network, None, ())  # This call only validates ``network``.
        with one_blas_thread():
            held_out = self.decisions(budgets).held_out
        scores = [held_out.scores(self.table(actor)[held_out.states]) for actor in actors]
        estimate = OffPolicyEstimate.of_scores(scores[0], scores[1] if scores[1:] else None)
        estimate = estimate.within(*self.log.reward_range)
        return self.reported(estimate, str(criterion), self.log.rows)

    def score(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        log = self._with_costs(budgets)
        settings = self._settings
        if criterion.average and (log.successor == ENDED).any() and not log.starts.all():
            raise ValueError(
                "a log shows the long-run average reward a step only if its episodes never "
                "terminate, and some episodes of this log do; give gamma in place of average=True, "
                "or give neither to estimate an episode's return"
            )
        policies = [self.table(actor) for actor in actors]
        gamma = criterion.gamma
        horizon = _AVERAGED_HORIZON if criterion.average else _horizon(gamma)
        plain = [replace(budget, per=None) for budget in budgets]
        steps = steps_of(log, plain, cost_tables(log, budgets), horizon)
        longest = math.inf
        if criterion.max_steps or (gamma == 1 and (steps.tails(gamma) > 0).any()):
            longest = min(criterion.max_steps or math.inf, int(steps.time.max()) + 1)
        burn_in = int(min(steps.burn_in, longest / 2)) if criterion.average else 0
        whole_episodes = longest == math.inf and np.array_equal(steps.starts, log.starts)
        counted: float = longest - burn_in if longest < math.inf else 1
        if settings is not None:
            steps = replace(steps, rewards=steps.rewards * (steps.time >= burn_in)[:, None])
            with one_blas_thread():
                scores = _scores(log, steps, policies, gamma, longest, settings, self._seed)
            estimate = OffPolicyEstimate.of_scores(scores[0], scores[1] if scores[1:] else None)
            counted = np.sum((burn_in <= steps.time) & (steps.time < longest)) / steps.starts.sum()
        elif whole_episodes and can_be_reweighted(log, policies):
            tabled, terminal = log.for_table()
            folds = TableFolds(tabled, steps, terminal, gamma)
            scores = [folds.scores([policy] * FOLDS) for policy in policies]
            estimate = OffPolicyEstimate.of_scores(scores[0], scores[1] if scores[1:] else None)
        else:
            estimate = estimate_in_table(log, steps.rewards, policies, gamma, longest, burn_in)
        if criterion.average:
            estimate = estimate.divided(float(counted))
        within = f" in at most {longest:,} steps" if longest < math.inf else ""
        if burn_in:
            within += f", less the first {burn_in:,}"
        return self.reported(estimate, f"{criterion}{within}", int(steps.starts.sum()))

    def reported(self, estimate: OffPolicyEstimate, measure: str, episodes: int) -> Evaluation:
        """Convert an estimate to an ``Evaluation``. ``measure`` names what was estimated."""
        estimate = estimate.allowing_for_unseen(self.log)
        if self.log.action_range and self.log.reward_range != self.log.flag_range:
            estimate = estimate.unbounded_if_unsupported()
        return Evaluation(
            float(estimate.values[0]),
            estimate.intervals[0],
            estimate.gain,
            estimate.gain_interval,
            estimate.values[1:],
            estimate.intervals[1:],
            described(self.log, f"the {measure}: {estimate.method}", estimate.obstacle),
            episodes,
            estimate.effective_sample_size,
            estimate.unsupported_share,
            _quantity=measure,
        )

    def _with_costs(self, budgets: Sequence[Budget]) -> Log:
        observed = [self._columns[x.cost] for x in budgets if isinstance(x.cost, str)]
        return replace(self.log, costs=observed)

    def table(self, actor: Actor) -> Floats:
        """(S, A) Return the actor's action probabilities in the log's states.

        If a row sums to less than 1, the rest goes to actions that the log does not have.

        The actor is not queried in states where the log never acts, and their rows are zero.
        """
        if actor.horizon:
            raise ValueError(
                "a finite-horizon plan that depends on the step cannot be scored on a log; "
                "evaluate the plan in its model"
            )
        actor.enter(self.stage)
        log = self.log
        # The extra last column, whose index is ``ABSENT``, collects the probability of all the
        # actions that never occur in the log.
        table = np.zeros((len(log.states), len(log.actions) + 1))
        acted = np.flatnonzero(np.bincount(log.state))
        absent: list[object] = []
        with random_state_kept():
            reseed([], self._seed)
            for rows in pieces(len(acted)):
                table[acted[rows]] = actor.distribution(_LogQuery(self, acted[rows], absent))
        table[acted] /= table[acted].sum(axis=1, keepdims=True)
        if table[:, ABSENT].any():
            message = f"the log has no action {as_label(absent[0])!r}, only {log.actions!r:.200}"
            if log.action_range and is_number(as_label(absent[0])):
                least, greatest = log.action_range
                message = (
                    f"the log has no action near {as_label(absent[0])!r}: the logged actions range "
                    f"from {least:g} to {greatest:g}"
                )
            elif not table[:, :ABSENT].any():
                raise ValueError(message)
            warn(
                f"{message}, so it says nothing of where the policy takes that action",
                EstimateWarning,
                stacklevel=5,
            )
        return table[:, :ABSENT]


class _LogQuery(Query):
    """Asks a policy for its actions in some states of a log.

    The resulting probabilities have a column for each logged action, and one extra column for all
    the actions that never occur in the log.

    Args:
        source: The source that holds the log.
        states: The indices of the states.
        absent: An output list, to which the first action that the log lacks is appended.
    """

    name = "a log"
    remedy_for_memory = "evaluate it in an environment"

    def __init__(self, source: LogSource, states: Ints, absent: list[object]) -> None:
        self.source = source
        self.count = len(states)
        self.cells = source.log.states.seen.at(states)
        self.absent = absent

    @cached_property
    def observations(self) -> Sequence[Any]:  # type: ignore[override]
        has_no_state = self.source.log.layout.names == [None]
        return [None] * self.count if has_no_state else observations(self.cells)

    def batch(self) -> Values:
        return np.array(self.observations)

    def read(self, reader: Reader) -> Observations:
        return reader.read_log(self.cells)

    def rows_for(self, actions: Sequence[Any], whose: str) -> Floats:
        columns = action_columns(actions, self.source.axes)
        if not self.absent:
            self.absent += [actions[i] for i in np.flatnonzero(columns == ABSENT)[:1]]
        rows = np.zeros((len(columns), len(self.source.log.actions) + 1))
        rows[np.arange(len(columns)), columns] = 1.0
        return rows

    def rows_from(self, table: Floats, reader: Reader) -> Floats:
        return table @ self.rows_for(reader.spaces.axes.actions, "the policy's")


def _horizon(gamma: float) -> float:
    return 1 / (1 - gamma) if gamma < 1 else math.inf


def _scores(
    log: Log,
    steps: LoggedSteps,
    policies: list[Floats],
    gamma: float,
    longest: float,
    settings: Network,
    seed: int,
) -> list[Scores]:
    """Return each policy's doubly robust estimates, one for each episode of the log.

    At most the first ``longest`` steps of an episode count.
    """
    states = log.states
    found = []
    if longest < math.inf:
        policies = [policy[steps.state[steps.time < longest]] for policy in policies]
        steps, states = _timed(steps, states, longest)
    # The costs are already in ``steps``. Each placeholder budget only makes the network output one
    # more Q-function, which learns that cost.
    objective = Objective(None, gamma, budgets=[Budget("", 0)] * (steps.rewards.shape[1] - 1))
    folds = CrossFitting(steps, states, log.actions, objective, settings, seed)
    for policy in policies:
        for estimator in folds.estimators:
            if policy is not policies[0] and (steps.successor >= 0).any():
                estimator.training.resume()
            estimator.evaluate(_completed(policy, estimator.sampler.behaviour), _MOST_ROUNDS)
        trained = Ensemble([(x.network, x.training.best) for x in folds.estimators], np.zeros(0))
        held_out = folds.held_out(trained)
        found.append(held_out.scores(policy[held_out.states]))
    return found


def _completed(policy: Floats, behaviour: Floats) -> SamplePolicy:
    """Return a function that gives the policy's probabilities for a sample of logged steps.

    A row of ``policy`` sums to less than 1 if the policy takes actions that never occur in the log.
    That missing probability is distributed according to the logging policy, ``behaviour``.
    """
    whole = policy + np.maximum(1 - policy.sum(axis=1, keepdims=True), 0.0) * behaviour
    return lambda sample: Choice(whole[sample.states], np.zeros(0), 0.0, 0)


def _timed(steps: LoggedSteps, states: States, longest: float) -> tuple[LoggedSteps, States]:
    """Make the log a finite-horizon problem, whose states include the step's index in its episode.

    Each episode terminates at its last row, or after ``longest`` steps if that comes first.
    """
    rows = np.flatnonzero(steps.time < longest)
    starts = steps.starts[rows]
    places = np.arange(len(rows))
    successor = np.where(np.roll(starts, -1), ENDED, places + 1)
    by_row: dict[str, Any] = {
        "propensity": steps.propensity,
        "cluster": steps.cluster,
        "weight": steps.weight,
    }
    timed = replace(
        steps,
        state=places,
        action=steps.action[rows],
        rewards=steps.rewards[rows],
        successor=successor,
        starts=starts,
        burn_in=0,
        **{name: column[rows] for name, column in by_row.items() if column is not None},
    )
    clock = {("time",): Coded(np.arange(longest), timed.time)}
    columns = states.seen.some(steps.state[rows]).columns | clock
    return timed, States(columns, categories=states.categories)
