"""The state of a run: an estimator at work on its problem, and the newest iterate."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpmd_agent.agent.settings import Settings
from gpmd_agent.algorithms.loop import Iterate, descend, descend_adaptively
from gpmd_agent.algorithms.objectives.total import certify_total
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.base import Problem, Stance
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Floats, padded


class Learner:
    def __init__(self, settings: Settings, estimator: Estimator, iterate: Iterate) -> None:
        self.settings, self.estimator, self.iterate = settings, estimator, iterate
        self.meter, self.history = estimator.meter, list[dict[str, Any]]()
        self.origin = 0  # The meter's reading when the user last reset the count of steps.
        self._known: dict[str, tuple[tuple[int, int], Any]] = {}

    @classmethod
    def new(cls, settings: Settings, env: Any) -> "Learner":
        problem = settings.evaluator.pose(env, settings.goal)
        estimator = settings.evaluator.start(problem, Meter(), settings.seed)
        estimator.take_up(env)
        if problem.model and problem.horizon == math.inf:
            certify_total(problem, problem.oracle.least_penalized(), settings.tau)  # It may refuse.
        dual, choice = settings.dual_type.start(problem)
        return cls(settings, estimator, Iterate(0, choice, dual, settings.tau))

    @property
    def problem(self) -> Problem:
        return self.estimator.problem

    def attach(self, env: Any) -> None:
        """Go on in ``env``, if it fits."""
        problem, settings = self.problem.joined(env), self.settings
        if problem is not self.problem:
            estimator = settings.evaluator.start(problem, self.meter, settings.seed)
            estimator.restore(self.estimator.state())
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
            self._known.clear()
        else:
            self.attach(env)

    @property
    def timesteps(self) -> int:
        return self.meter.steps - self.origin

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
        return self.problem.stance(self.iterate.choice.policy, dual.scores, dual.temperature)

    def _q(self) -> Floats:
        iterate, shape = self.iterate, self.problem.oracle.shape
        estimate = self.estimator.free_estimate(iterate.choice, iterate.tau) or iterate.estimate
        return self.problem.tidy(self.problem.scores(estimate.q)) if estimate else np.zeros(shape)

    def _certificate(self) -> Certificate:
        iterate, policy = self.iterate, self.stance().policy
        # The adaptive algorithm's goal is the plain optimum within the hard rules.
        tau = 0.0 if self.settings.algorithm == "adaptive" else iterate.tau
        if not self.estimator.samples and self.problem.horizon == math.inf:
            return certify_total(self.problem, iterate.choice, tau)
        guess = padded(iterate.estimate.v if iterate.estimate else np.zeros(0), len(policy))
        return self.estimator.certify(iterate.choice, policy, tau, guess)
