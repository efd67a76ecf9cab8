"""The state of a run: an estimator at work on its problem, and the newest iterate."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpmd_agent.agent.budgeting import kept_by, spent_by
from gpmd_agent.agent.settings import Settings
from gpmd_agent.algorithms.keeping import Kept, allowance_for
from gpmd_agent.algorithms.likely import likely_gap
from gpmd_agent.algorithms.loop import Iterate, descend, descend_adaptively
from gpmd_agent.algorithms.objectives.total import certify_total
from gpmd_agent.certificates.certificate import Certificate, with_likely_gap
from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.base import Problem, Stance
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Floats, padded


class Learner:
    _exact: Certificate | None = None  # That of ``kept``, if it was found in a known model.

    def __init__(self, settings: Settings, estimator: Estimator, iterate: Iterate) -> None:
        self.settings, self.estimator, self.iterate = settings, estimator, iterate
        self.meter, self.history = estimator.meter, list[dict[str, Any]]()
        self.kept: Kept | None = None  # With budgets, the policy to hand out.
        self.origin = 0  # The meter's reading when the user last reset the count of steps.
        self._known: dict[str, tuple[tuple[int, int], Any]] = {}
        if not self.problem.tabular:
            self.keep_budgets()

    @classmethod
    def new(cls, settings: Settings, env: Any) -> "Learner":
        problem = settings.evaluator.pose(env, settings.goal)
        estimator = settings.evaluator.start(problem, Meter(), settings.seed)
        estimator.take_up(env)
        if problem.model and problem.horizon == math.inf:
            certify_total(problem, problem.oracle.least_penalized(), settings.tau)  # It may refuse.
        dual, choice = settings.dual_type.start(problem)
        learner = cls(settings, estimator, Iterate(0, choice, dual, settings.tau))
        learner.keep_budgets()
        return learner

    @property
    def problem(self) -> Problem:
        return self.estimator.problem

    def attach(self, env: Any) -> None:
        """Go on in ``env``, if it fits."""
        problem, settings = self.problem.joined(env), self.settings
        if problem is not self.problem:
            estimator = settings.evaluator.start(problem, self.meter, settings.seed)
            estimator.restore(self.estimator.state())
            estimator.toll = self.estimator.toll
            self.estimator = estimator
        self.estimator.take_up(env)

    def move_to(self, env: Any) -> None:
        """Go on in ``env``, which may behave otherwise than the one learned from."""
        settings, old = self.settings, self.problem
        frame = old.frame.joined(env)
        if old.fingerprint is None:
            self.attach(env)
            self.estimator.doubt()
        elif (
            problem := ModelProblem(TabularMDP.from_env(env), settings.goal, frame)
        ).fingerprint != old.fingerprint:
            self.estimator = settings.evaluator.start(problem, self.meter, settings.seed)
            policy = problem.oracle.project(self.iterate.choice.policy, self.iterate.dual.scores)
            self.iterate = self.iterate._replace(
                choice=Choice(policy, problem.oracle.penalty(policy), 0.0, 0)
            )
            self.kept = None
            self._known.clear()
        else:
            self.attach(env)

    @property
    def timesteps(self) -> int:
        return self.meter.steps - self.origin

    def keep_budgets(self, growth: float = 1.0) -> None:
        """Find the policy for the budgets anew, if the steps have grown by that factor since."""
        if not self.settings.budgets:
            return
        if not self.problem.tabular:
            self.estimator.steered = self.iterate.dual.scores
            return
        if not (self.kept and self.meter.steps <= growth * self.kept.steps) and (
            found := kept_by(
                self.estimator, self._aimed_tau, getattr(self.settings.evaluator, "confidence", 1.0)
            )
        ):
            self.kept, self._exact = found
            self._known.clear()
        self.estimator.toll = self.kept.toll if self.kept else None

    def budget_record(self) -> dict[str, Floats]:
        """For each budget: the policy's estimated cost, its price, and what training has spent."""
        if not self.settings.budgets:
            return dict.fromkeys(("cost", "price", "spent"), np.zeros(0))
        if own := self.estimator.budget_record():
            return own
        unknown = np.full(len(self.settings.budgets), np.nan)
        costs, prices = (self.kept.costs, self.kept.prices) if self.kept else (unknown, unknown)
        return {"cost": costs, "price": prices, "spent": spent_by(self.estimator)}

    def iterates(self) -> Iterator[Iterate]:
        """The iterates that follow the newest one."""
        settings = self.settings
        if settings.algorithm == "adaptive":
            return descend_adaptively(
                self.estimator, self.iterate, settings.tau, settings.eta, settings.eps_opt
            )
        return descend(self.estimator, self.iterate, settings.eta, settings.eps_opt)

    def stance(self) -> Stance:
        """The newest policy, on the problem's rows."""
        return self.cached("stance", self._stance)

    def q(self) -> Floats:
        return self.cached("q", self._q)

    def certificate(self) -> Certificate:
        return self.cached("certificate", self._certificate)

    def cached(self, name: str, compute: Callable[[], Any]) -> Any:
        """``compute()``, reused until the run moves on."""
        if not self.knows(name):
            self._known[name] = self._moment(), compute()
        return self._known[name][1]

    def knows(self, name: str) -> bool:
        return name in self._known and self._known[name][0] == self._moment()

    def _moment(self) -> tuple[int, int]:
        return self.iterate.number, self.meter.steps + self.estimator.problem.revision

    def _stance(self) -> Stance:
        dual = self.iterate.dual
        if self.kept:
            return self.problem.stance(self.kept.policy, self.kept.q, 0.0)
        return self.problem.stance(self.iterate.choice.policy, dual.scores, dual.temperature)

    def _q(self) -> Floats:
        iterate, shape = self.iterate, self.problem.oracle.shape
        if self.kept:
            return self.problem.tidy(self.problem.scores(self.kept.q))
        estimate = self.estimator.free_estimate(iterate.choice, iterate.tau) or iterate.estimate
        return self.problem.tidy(self.problem.scores(estimate.q)) if estimate else np.zeros(shape)

    @property
    def _aimed_tau(self) -> float:
        """The adaptive algorithm's goal is the plain optimum within the hard rules."""
        return 0.0 if self.settings.algorithm == "adaptive" else self.iterate.tau

    def _certificate(self) -> Certificate:
        iterate = self.iterate
        problem = self.problem
        estimator = self.estimator
        tau = self._aimed_tau
        if not estimator.samples and self.settings.budgets:
            return self._exact or kept_by(estimator, tau, 1.0)[1]  # type: ignore[index, return-value]
        if not estimator.samples and problem.horizon == math.inf:
            return certify_total(problem, iterate.choice, tau)
        policy = self.stance().policy
        guess = padded(iterate.estimate.v if iterate.estimate else np.zeros(0), len(policy))
        proof = estimator.certify(iterate.choice, policy, tau, guess)
        if proof.gap == 0 or not (model := estimator.snapshot()):
            return proof
        budgeted: tuple[Any, ...] = ()
        if self.kept:
            limits = [budget.limit for budget in self.settings.budgets]
            budgeted = (
                padded(self.kept.toll, len(policy)),
                allowance_for(self.kept.prices, self.kept.costs, np.array(limits)),
            )
        setting: Any = problem.oracle, problem.gamma, policy, tau, *budgeted
        return with_likely_gap(proof, lambda: likely_gap(model(), *setting))
