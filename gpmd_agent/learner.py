"""The state of a run: a problem, its estimator, and the newest iterate."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.algorithms.certificate import Certificate, certify
from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.algorithms.loop import Iterate, descend, descend_adaptively
from gpmd_agent.algorithms.proximal import ProximalDual
from gpmd_agent.algorithms.sampled_certificate import certify_from_samples
from gpmd_agent.evaluators.base import Estimator
from gpmd_agent.evaluators.meter import Meter
from gpmd_agent.oracle.oracle import Oracle, WastefulOracle
from gpmd_agent.problem import ModelProblem, OnlineProblem, Problem, normal_form, padded
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.settings import Settings
from gpmd_envs.arrays import Floats, require_memory
from gpmd_envs.env import TabularEnv
from gpmd_envs.lanes import spaces_of
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.spaces import Index

_MOST_ACTIONS = 100_000
Labels = tuple[Sequence[Hashable], Sequence[Hashable]]


def labels_of(env: Any) -> Labels:
    """What the states and the actions of ``env`` are called in rules and outputs."""
    observations, actions = spaces_of(env)
    return _own_labels(env) or (Index(observations, "observation"), Index(actions, "action"))


def _own_labels(env: Any) -> Labels | None:
    spaces, core = spaces_of(env), env.unwrapped
    return core.labels if isinstance(core, TabularEnv) and spaces == spaces_of(core) else None


class Learner:
    """Holds everything that is saved. Use ``Learner.new``, or ``saving.restored``."""

    problem: Problem
    iterate: Iterate

    def __init__(
        self, settings: Settings, spaces: Sequence[gym.Space], labels: Labels | None
    ) -> None:
        self.settings, self.labels = settings, labels
        listed = {"limit": math.inf} if settings.evaluator.needs_model else {}
        self.observations = Index(spaces[0], "observation", **listed)
        self.actions = Index(spaces[1], "action", _MOST_ACTIONS)
        if self.actions.open:
            raise ValueError(
                f"the action space {spaces[1]} has more than {_MOST_ACTIONS:,} actions"
            )
        self.meter, self.history = Meter(), list[dict[str, Any]]()
        self.estimator: Estimator | None = None  # None if loaded without the model that it needs.
        self.dormant: dict[str, Any] = {}  # Then: its saved state, and the model's fingerprint.
        self.dual_type = ProximalDual if settings.algorithm == "pmd" else Dual
        self.oracle_type = WastefulOracle if settings.oracle == "wasteful" else Oracle
        self._known: dict[str, tuple[tuple[int, int], Any]] = {}

    @classmethod
    def new(cls, settings: Settings, env: Any) -> "Learner":
        learner = cls(settings, spaces_of(env), _own_labels(env))
        if settings.evaluator.needs_model:
            learner.pose_with_model(TabularMDP.from_env(env))
        else:
            learner.pose_online()
        dual, choice = learner.dual_type.start(learner.problem.oracle)
        learner.iterate = Iterate(0, choice, dual, settings.tau)
        return learner

    @property
    def axes(self) -> Axes:
        states, actions = self.labels or (self.observations, self.actions)
        return Axes(states, actions, self.observations.open)

    @property
    def mdp(self) -> TabularMDP | None:
        """The model, if the evaluator uses one and it is at hand."""
        return self.problem.mdp if isinstance(self.problem, ModelProblem) else None

    def pose_with_model(self, mdp: TabularMDP) -> None:
        settings = self.settings
        self.problem = ModelProblem(mdp, settings.regularizer, settings.gamma, self.oracle_type)
        self.estimator = settings.evaluator.start(self.problem, self.meter, settings.seed)

    def pose_online(self) -> None:
        settings, axes = self.settings, self.axes
        terms = normal_form(settings.regularizer, axes)
        self.problem = OnlineProblem(
            terms, axes, settings.gamma, self.observations, self.oracle_type
        )
        self.estimator = settings.evaluator.start(self.problem, self.meter, settings.seed)

    def iterates(self) -> Iterator[Iterate]:
        """The iterates that follow the newest one."""
        assert self.estimator is not None
        settings = self.settings
        if settings.algorithm == "adaptive":
            return descend_adaptively(
                self.estimator, self.iterate, settings.tau, settings.eta, settings.eps_opt
            )
        return descend(self.estimator, self.iterate, settings.eta, settings.eps_opt)

    def policy(self) -> Floats:
        """The newest policy, on the problem's rows."""
        return self.cached(
            "policy", lambda: self.problem.conform(self.iterate.choice.policy, self.scores())
        )

    def scores(self) -> Floats:
        return padded(self.iterate.dual.scores, self.problem.oracle.shape[0])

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

    def in_space_order(self, table: Any, is_policy: bool = False) -> Any:
        """A copy of a table on the problem's rows, with one row for each of the space's values."""
        if not isinstance(self.problem, OnlineProblem):
            return table.copy()
        shape = len(self.observations), len(self.actions)
        require_memory(16.0 * math.prod(shape), "a table of the whole space")
        whole = np.zeros(shape, table.dtype)
        if is_policy:
            whole = self.problem.unmet_policy(np.arange(shape[0]))
        whole[self.problem.oracle.states] = table
        return whole

    def _moment(self) -> tuple[int, int]:
        return self.iterate.number, self.meter.steps + self.problem.revision

    def _q(self) -> Floats:
        assert self.estimator is not None
        _, choice, _, tau, _, previous = self.iterate
        estimate = self.estimator.free_estimate(choice, tau) or previous
        shape = self.problem.oracle.shape
        return self.problem.tidy(padded(estimate.q, shape[0])) if estimate else np.zeros(shape)

    def _certificate(self) -> Certificate:
        assert self.estimator is not None
        _, choice, _, tau, _, previous = self.iterate
        if self.settings.algorithm == "adaptive":
            tau = 0.0  # Its goal is the plain optimum within the hard rules.
        evidence = self.estimator.evidence()
        if evidence is None:
            estimate = self.estimator.free_estimate(choice, tau)
            assert isinstance(self.problem, ModelProblem) and estimate is not None
            return certify(self.problem, choice, estimate, tau)
        guess = padded(previous.v if previous else np.zeros(0), len(self.policy()))
        return certify_from_samples(self.problem, evidence, self.policy(), tau, guess)
