"""The state of a run: an estimator at work on its problem, and the newest iterate."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpmd_agent.agent.settings import Settings
from gpmd_agent.algorithms.loop import Iterate, descend, descend_adaptively
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.problems.base import Problem, Stance
from gpmd_envs.numerics.arrays import Floats, padded


class Learner:
    def __init__(self, settings: Settings, estimator: Estimator, iterate: Iterate) -> None:
        self.settings, self.estimator, self.iterate = settings, estimator, iterate
        self.meter, self.history = estimator.meter, list[dict[str, Any]]()
        self._known: dict[str, tuple[tuple[int, int], Any]] = {}

    @classmethod
    def new(cls, settings: Settings, env: Any) -> "Learner":
        problem = settings.evaluator.pose(env, settings.goal)
        estimator = settings.evaluator.start(problem, Meter(), settings.seed)
        estimator.take_up(env)
        dual, choice = settings.dual_type.start(problem.oracle)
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
        scores = padded(self.iterate.dual.scores, self.problem.oracle.shape[0])
        return Stance(self.problem.conform(self.iterate.choice.policy, scores), scores)

    def _q(self) -> Floats:
        iterate, shape = self.iterate, self.problem.oracle.shape
        estimate = self.estimator.free_estimate(iterate.choice, iterate.tau) or iterate.estimate
        return self.problem.tidy(padded(estimate.q, shape[0])) if estimate else np.zeros(shape)

    def _certificate(self) -> Certificate:
        iterate, policy = self.iterate, self.stance().policy
        # The adaptive algorithm's goal is the plain optimum within the hard rules.
        tau = 0.0 if self.settings.algorithm == "adaptive" else iterate.tau
        guess = padded(iterate.estimate.v if iterate.estimate else np.zeros(0), len(policy))
        return self.estimator.certify(iterate.choice, policy, tau, guess)
