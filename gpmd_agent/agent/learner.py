"""The state of a run: the estimator with its problem, the budgets' state, and the iterate."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_agent.agent.baseline import Baseline
from gpmd_agent.agent.certifying import certificate_of, on_grid
from gpmd_agent.agent.confirming import (
    ESTIMATES,
    Confirmed,
    confirmed_by_runs,
    confirmed_in_model,
    keeps_to_baseline,
)
from gpmd_agent.agent.settings import Settings
from gpmd_agent.algorithms.criteria.total import certify_total
from gpmd_agent.algorithms.loop import Iterate, descend, descend_adaptively
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.constraints.base import BudgetReport, Constraints
from gpmd_agent.constraints.feedback import Feedback
from gpmd_agent.constraints.linear_program import LinearProgram
from gpmd_agent.evaluators import Replay
from gpmd_agent.evaluators.network.evaluator import default_network
from gpmd_agent.evaluators.network.experience import ExperienceSampler
from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.evaluators.shared.episodes import EpisodeSampler
from gpmd_agent.evaluators.shared.switching import (
    NEW_STATES,
    SWITCHING,
    VARYING_MASKS,
    masks_vary,
    outgrown_in_play,
)
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.baseline import baseline_like
from gpmd_agent.policies.policy import Policy, TablePolicy
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.known import ModelProblem, fingerprint_of
from gpmd_agent.problems.shielding import shielded
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.qfunctions.base import QFunction
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import budget_status, with_status
from gpmd_agent.runs.step_counter import StepCounter, uninterrupted
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.measuring import Measurer, confirming_steps
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.warnings import MethodWarning


class FinalSteps(NamedTuple):
    """The steps that a call of ``learn`` reserves for its last phases, in the order they run."""

    checking: int = 0  # To choose the Lagrange multipliers.
    measuring: int = 0  # To measure the error of Q.
    confirming: int = 0  # To evaluate the chosen policy on fresh runs.


class Learner:
    """Holds everything that an agent has learned, and produces its next iterates.

    Attributes:
        baseline: The user's baseline policy, or None.
        keeps_baseline: Whether the user gets the baseline, because no gain over it has been shown.
        rejected: The evaluation of the policy that lost the last comparison between the learned
            policy and the baseline.
        carried_status: A status for the budgets that overrides the computed status until learning
            continues, or None. It is set after a change of environment. It is an empty tuple for an
            agent from a file in an older format, which recorded no status.
        is_learning: Whether a call of ``learn`` is under way.
        baseline_until: Until the step count reaches this number, each iteration evaluates the
            baseline in place of the learned policy.
    """

    def __init__(self, settings: Settings, estimator: Estimator, iterate: Iterate) -> None:
        self.settings = settings
        self.estimator = estimator
        self.iterate = iterate
        self.counter = estimator.counter
        self.history: list[dict[str, Any]] = []
        self.constraints = _constraints(settings, estimator.sampler)
        # The value of ``counter.steps`` when the user last reset ``num_timesteps``.
        self.origin = 0
        self.last_confirmed: Confirmed | None = None
        # For a call of ``learn`` that was stopped before its end: the step count at which it would
        # have ended, and the number of steps that it planned for.
        self.unfinished: tuple[float, float] | None = None
        self.baseline: Baseline | None = None
        self.keeps_baseline = False
        self.rejected: Evaluation | None = None
        self.baseline_until: float | None = None
        self.carried_status: tuple[str, ...] | None = None
        self.is_learning = False
        # During a call of ``learn``, a copy of the baseline that caches its answers.
        self._adviser: Baseline | None = None
        self._keeps_table = False
        self._next_look = 0.0
        self._cache: dict[str, tuple[tuple[int, int], Any]] = {}

    @classmethod
    def new(cls, settings: Settings, env: AnyEnv) -> "Learner":
        problem = settings.evaluator.set_up(env, settings.objective)
        problem.time_limit = time_limit(env, math.inf)
        estimator = settings.evaluator.start(problem, StepCounter(), settings.seed)
        estimator.sampler.set_env(env)
        if problem.model and problem.horizon == math.inf:
            # This call raises an error if the best total reward is not finite.
            certify_total(problem, problem.oracle.least_penalized(), settings.tau)
        dual, policy = settings.dual_type(estimator).start(estimator, settings.eps_opt)
        learner = cls(settings, estimator, Iterate(0, policy, dual, settings.tau))
        learner.update_constraints(final=True)
        return learner

    @property
    def problem(self) -> Problem:
        return self.estimator.problem

    @property
    def sampler(self) -> Sampler:
        return self.estimator.sampler

    @property
    def timesteps(self) -> int:
        return self.counter.steps - self.origin

    @property
    def progress(self) -> tuple[int, int]:
        """The number of iterations made, and the number of steps taken."""
        return self.iterate.number, self.counter.steps

    @property
    def confirmed(self) -> Confirmed | None:
        """The policy's evaluation at the end of ``learn``, or None if steps were taken since."""
        found = self.last_confirmed
        return found if found and found.steps == self.counter.steps else None

    @property
    def hands_out_baseline(self) -> bool:
        """Whether ``policy()`` returns the baseline.

        It never does during ``learn``, so that callbacks see the policy that is being learned.
        """
        return self.keeps_baseline and not self.is_learning

    @contextmanager
    def learning(self, steps: float) -> Iterator[None]:
        """Set up and clean up around a call of ``learn`` that plans for ``steps`` steps.

        An agent with a baseline falls back on it until a new comparison has been made. If the call
        neither learns nor compares anything, the result of the earlier comparison is restored.
        """
        problem = self.problem
        verdict = self.keeps_baseline, self.rejected, self.last_confirmed
        until = self.baseline_until
        if self.baseline:
            if self.baseline_until is None:
                steps = steps if steps < math.inf else self.estimator.limits.timesteps
                first = self.estimator.baseline_steps(steps) if self.sampler.takes_steps else 0
                self.baseline_until = self.counter.steps + first
            self._adviser = self.baseline.remembering()
            if isinstance(problem, VisitedProblem):
                policy = baseline_like(self.iterate.policy, self._adviser)
                problem.starting = lambda observation: policy.distribution([observation]).p[0]
            self.keeps_baseline = True
            self.rejected = None
            self.last_confirmed = None
            self._cache.clear()
        self.is_learning = True
        before = self.progress
        try:
            yield
        finally:
            if self.progress != before:
                self.carried_status = None
            elif self.last_confirmed is None:
                self.keeps_baseline, self.rejected, self.last_confirmed = verdict
                self.baseline_until = until
            self._cache.pop("budget status", None)
            self.is_learning = False
            self._adviser = None
            if self.baseline:
                self._cache.clear()
                if isinstance(problem, VisitedProblem):
                    self.iterate = self.iterate._replace(policy=self.iterate.policy.extended())
                    problem.starting = None

    def attach(self, env: AnyEnv, replaced: bool = False) -> None:
        """Continue in ``env``, or raise an error if it does not fit the problem.

        ``replaced`` says that the earlier samples may not describe ``env``.
        """
        problem = self.problem.attached(env, replaced)
        if problem is not self.problem:
            old = self.estimator
            self._start(problem, replace(self.iterate.policy, problem=problem))
            self.estimator.restore(old.state())
            self.sampler.restore(old.sampler.state())
        problem.time_limit = time_limit(env, math.inf)
        self.sampler.set_env(env, replaced)
        if replaced:
            # The costs were measured in the old environment, so in the new environment a budget is
            # at best "likely" to hold.
            status = self.budget_status()
            self.carried_status = tuple("likely" if each == "kept" else each for each in status)
            self.estimator.forget_environment()
            self._cache.pop("certificate", None)
            self.last_confirmed = None

    def move_to(self, env: Any) -> None:
        """Continue in ``env``, which may behave differently from the earlier environment."""
        old = self.problem
        spaces = self.problem.spaces.attached(env)
        if old.fingerprint is None:
            return self.attach(env, replaced=True)
        mdp = TabularMDP.from_env(env)
        if fingerprint_of(mdp, old.objective) == old.fingerprint:
            return self.attach(env)
        rules = shielded(self.settings.regularizer, spaces.axes, mdp)
        settings = replace(self.settings, regularizer=rules)
        problem = ModelProblem(mdp, settings.objective, spaces)
        self.settings = settings
        problem.time_limit = time_limit(env, math.inf)
        last = self.iterate.policy.extended().as_table()
        p = problem.oracle.project(last.probabilities, last.q)
        self.constraints = _constraints(self.settings, self.sampler)
        self._start(
            problem, TablePolicy(problem, Choice(p, problem.oracle.penalty(p), 0.0, 0), last.q)
        )
        self.carried_status = None
        self.last_confirmed = None
        with suppress(ValueError):  # If no policy keeps the budgets here, their status is "over".
            self.update_constraints(final=True)
        return self._cache.clear()

    def switch_to_network(self, env: AnyEnv) -> bool:
        """Switch from a tabular Q to a Q-network, if a table does not suit the environment.

        A table does not suit it if states seldom repeat, or if the same state has come with
        different action masks. Returns whether the switch was made.
        """
        settings = self.settings
        table = self.sampler
        if self._keeps_table:
            return False
        problem = self._larger_problem()
        if not problem:
            return False
        reason = VARYING_MASKS if masks_vary(self.problem) else NEW_STATES
        if settings.algorithm == "pmd":
            self._keeps_table = True
            warn(reason, MethodWarning, stacklevel=5)
            return False
        if isinstance(settings.evaluator, Replay):
            settings = replace(
                settings, evaluator=default_network(problem.spaces.observations.space)
            )
        problem.time_limit = self.problem.time_limit
        estimator = settings.evaluator.start(problem, self.counter, settings.seed)
        estimator.sampler.set_env(env)
        if isinstance(estimator.sampler, ExperienceSampler) and isinstance(table, OnlineSampler):
            estimator.sampler.take_over(table)
        dual, policy = settings.dual_type(estimator).start(estimator, settings.eps_opt)
        with uninterrupted():
            self.settings = settings
            self.estimator = estimator
            self.constraints = _constraints(settings, estimator.sampler)
            self.iterate = Iterate(self.iterate.number, policy, dual, self.iterate.tau)
            self._cache.clear()
        warn(SWITCHING.format(reason), MethodWarning, stacklevel=5)
        return True

    def iterates(self) -> Iterator[Iterate]:
        """Yield the next iterates.

        The caller must store each iterate in ``self.iterate`` before it asks for another.
        """
        until = self.baseline_until or 0
        adviser = self._adviser
        while adviser and (not self.iterate.number or self.counter.steps < until):
            policy = baseline_like(self.iterate.policy, adviser)
            if isinstance(self.sampler, OnlineSampler):
                self.sampler.behaviour = policy.as_table().probabilities
            yield next(self._descent(self.iterate._replace(policy=policy)))
        yield from self._descent(self.iterate)

    def update_constraints(self, final: bool, cost_runs: Sequence[Runs] = ()) -> None:
        """Update the budgets' Lagrange multipliers.

        Args:
            final: Whether the run is stopping. Otherwise an iteration has just been made.
            cost_runs: The runs in which that iteration measured the policy's costs.
        """
        solution = self.constraints.solution
        self.constraints.update(self.sampler, self._target_tau, final, cost_runs)
        if self.constraints.solution is not solution:
            self._cache.clear()

    def final_steps(self, steps: float) -> FinalSteps:
        """Return the steps to reserve for the end of a call of ``learn`` with ``steps`` steps.

        A tabular learner reserves steps only to compare its policy with a baseline, and only if it
        has no model to make that comparison in.
        """
        compares = self.baseline is not None and self.problem.model is None
        if self.sampler.costs is None and not compares:
            return FinalSteps()
        confirming = confirming_steps(steps, bool(self.settings.budgets))
        return FinalSteps(
            self.constraints.checking_steps(steps),
            int(self.estimator.measuring_share * steps),
            confirming + compares * confirming_steps(steps, budgets=False),
        )

    def check_budgets(self, confirming: float) -> None:
        policy = self.estimator.final_policy(self.iterate.policy)
        with one_blas_thread():
            self.constraints.check(
                self.sampler, policy, self._target_tau, self._own_share(confirming)
            )
        self._cache.clear()

    def measure_error(self) -> None:
        """Spend the remaining steps on measuring the error of Q.

        The result replaces the last iteration's figures, in the iterate and in the history.
        """
        iterate = self.iterate
        assert iterate.estimate is not None
        columns = self.estimator.measure_error(self.policy(), self.q(), iterate.tau)
        details = {name: columns.get(name, x) for name, x in iterate.estimate.details.items()}
        self.iterate = iterate._replace(estimate=iterate.estimate._replace(details=details))
        self.history[-1] |= columns

    def confirm(self, env: AnyEnv) -> None:
        """Evaluate the learned policy and any baseline, and decide which of them the user gets.

        With a known model the evaluation is exact. Otherwise it uses the remaining steps.
        """
        tau = self.iterate.tau
        policies = [self.policy()]
        if self.baseline:
            policies.append(baseline_like(self.iterate.policy, self.baseline))
        if self.problem.model:
            if self.baseline and self.baseline.actor.draws_at_random:
                further = range(ESTIMATES - 1)
                policies += [baseline_like(self.iterate.policy, self.baseline) for _ in further]
            found = confirmed_in_model(policies, tau, self.counter.steps)
        else:
            record = self.sampler.costs or CostRecord(self.problem.objective)
            measurer = Measurer(self.problem, record, self.counter, self.settings.seed)
            with one_blas_thread():
                retreat = self._retreat if self.constraints.can_retreat else None
                found = confirmed_by_runs(measurer, env, policies, tau, retreat)
        if found and self.constraints.solution and not self.problem.model:
            found[0] = found[0]._replace(evaluation=self._with_counted_costs(found[0].evaluation))
        budgets = self.settings.budgets
        found = [x._replace(evaluation=with_status(x.evaluation, budgets)) for x in found]
        if found[1:]:
            learned, baseline = (each.evaluation for each in found)
            self.keeps_baseline = keeps_to_baseline(learned, baseline, budgets)
            self.rejected = learned if self.keeps_baseline else baseline
        self.last_confirmed = found[self.keeps_baseline] if found else None

    def _own_share(self, confirming: float) -> float:
        """Return how many of the final evaluation's ``confirming`` steps go to the learned policy.

        If there is a baseline, half of the steps go to evaluating the baseline.
        """
        return confirming / 2 if self.baseline else confirming

    def _retreat(self, runs: Runs) -> Policy:
        self.constraints.retreat(runs, self._own_share(self.counter.left))
        self._cache.clear()
        return self.policy()

    def _with_counted_costs(self, evaluation: Evaluation) -> Evaluation:
        """Replace the costs in ``evaluation`` by those of the tabular learner's empirical model.

        The empirical model is estimated from transition counts. Its confidence intervals use all
        the steps taken, and not only the confirming runs. They also allow for the policy having
        been chosen on the same data.
        """
        intervals = [(low, high) for low, high in self.constraints.intervals(self.sampler).tolist()]
        costs = self.constraints.costs
        return replace(evaluation, costs=costs, cost_intervals=intervals)

    def value(self, iterate: Iterate) -> float:
        """Return the best estimate of the policy's value.

        The regularizer's penalty is subtracted, but the Lagrangian terms of the budgets are not.
        """
        assert iterate.estimate is not None
        own = iterate.estimate.start_value
        confirmed = self.confirmed
        solution = self.constraints.solution
        if confirmed and self.hands_out_baseline:
            return confirmed.evaluation.value - confirmed.penalty
        if solution and not self.hands_out_baseline and math.isfinite(solution.value):
            return solution.value
        if confirmed and self.sampler.costs:
            # The few runs that evaluated the policy at the end of ``learn`` are less precise than
            # the network's estimate. So their mean is used only if that estimate lies outside their
            # confidence interval.
            low, high = confirmed.evaluation.interval
            agrees = low <= own + confirmed.penalty <= high
            return own if agrees else confirmed.evaluation.value - confirmed.penalty
        return own

    def budget_report(self) -> BudgetReport:
        report = self.constraints.report(self.sampler)
        if self.confirmed:
            return report._replace(cost=self.confirmed.evaluation.costs)
        return report._replace(cost=np.nan * report.cost) if self.hands_out_baseline else report

    def cost_intervals(self) -> Floats:
        """(budgets, 2): the lower and upper end of each cost's confidence interval."""
        if self.confirmed:
            return np.reshape(self.confirmed.evaluation.cost_intervals, (-1, 2))
        if self.hands_out_baseline or self.carried_status:
            return np.tile([-np.inf, np.inf], (len(self.settings.budgets), 1))
        return self.constraints.intervals(self.sampler)

    def budget_status(self) -> tuple[str, ...]:
        if not self.settings.budgets:
            return ()
        if self.carried_status is not None:
            return self.carried_status
        return self.cached("budget status", self._budget_status)

    def _budget_status(self) -> tuple[str, ...]:
        budgets = self.settings.budgets
        if self.confirmed:
            return self.confirmed.evaluation.budget_status
        if self.hands_out_baseline:
            return ("over",) * len(budgets)
        return budget_status(self.constraints.costs, self.cost_intervals().tolist(), budgets)

    def policy(self) -> Policy:
        """Return the policy that the user gets, which may be the baseline."""
        return self.cached("policy", self._policy)

    def q(self) -> QFunction:
        return self.cached("q", self._q)

    def certificate(self) -> Certificate:
        return self.cached("certificate", lambda: on_grid(self._certificate(), self.problem.spaces))

    def cached(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, cached until the iterate, the steps or the problem change."""
        if not self.is_cached(name):
            self._cache[name] = self._version(), compute()
        return self._cache[name][1]

    def is_cached(self, name: str) -> bool:
        return name in self._cache and self._cache[name][0] == self._version()

    @property
    def _target_tau(self) -> float:
        """The tau of the objective that budgets and certificates refer to.

        It is 0 for the adaptive algorithm, which aims at the unregularized optimum within the hard
        rules.
        """
        return 0.0 if self.settings.algorithm == "adaptive" else self.iterate.tau

    def _version(self) -> tuple[int, int]:
        return self.iterate.number, self.counter.steps + self.estimator.problem.revision

    def _larger_problem(self) -> Problem | None:
        sampler = self.sampler
        steps = self.counter.steps
        if not (self.settings.automatic and isinstance(sampler, EpisodeSampler)):
            return self.settings.evaluator._larger_problem(self.estimator)
        if steps < self._next_look:
            return None
        self._next_look = 1.1 * steps
        table = sampler.problem
        policy = self.iterate.policy.as_table().probabilities
        if not (masks_vary(table) or outgrown_in_play(sampler, policy)):
            return None
        try:
            problem = FeatureProblem.of(table.spaces, table.objective, None)
        except ValueError:  # The observation space cannot be encoded as a network's input.
            return None
        problem.take_over(table)
        return problem

    def _descent(self, start: Iterate) -> Iterator[Iterate]:
        settings = self.settings
        stepping = settings.eta, settings.eps_opt, lambda: self.constraints.lagrangian
        if settings.algorithm == "adaptive":
            return descend_adaptively(self.estimator, start, settings.tau, *stepping)
        return descend(self.estimator, start, *stepping)

    def _start(self, problem: Problem, policy: Policy) -> None:
        self.estimator = self.settings.evaluator.start(problem, self.counter, self.settings.seed)
        self.iterate = self.iterate._replace(policy=policy)
        self._cache.pop("policy", None)

    def _certificate(self) -> Certificate:
        if self.settings.memory or self.settings.hidden:
            return Certificate(math.inf, 1.0, "what the policy sees need not be a Markov state")
        policy = self.policy()
        iterate = self.iterate
        if self.hands_out_baseline:
            if self.settings.budgets or self.sampler.costs:
                return Certificate(math.inf, 1.0, "the agent keeps to its baseline")
            iterate = iterate._replace(policy=policy)
        solution = self.constraints.solution
        return certificate_of(policy, self.estimator, iterate, solution, self._target_tau)

    def _policy(self) -> Policy:
        if self.hands_out_baseline:
            assert self.baseline is not None
            return baseline_like(self.iterate.policy, self.baseline)
        policy = self.estimator.final_policy(self.iterate.policy)
        return self.constraints.final_policy(self.sampler, policy).extended()

    def _q(self) -> QFunction:
        solution = self.constraints.solution
        if solution:
            return TableQ(solution.q)
        iterate = self.iterate
        estimate = self.estimator.estimate_without_sampling(iterate.policy, iterate.tau)
        estimate = estimate or iterate.estimate
        return estimate.q if estimate else self.estimator.zero_q


def _constraints(settings: Settings, sampler: Sampler) -> Constraints:
    if not settings.budgets:
        return Constraints()
    if sampler.costs:
        return Feedback(settings.budgets, sampler.costs)
    return LinearProgram(settings.budgets, getattr(settings.evaluator, "confidence", 1.0))
