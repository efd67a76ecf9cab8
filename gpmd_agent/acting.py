"""From observations to actions."""

from bisect import bisect
from collections.abc import Callable, Hashable
from random import Random
from typing import Any
from warnings import warn

import numpy as np
from gymnasium.spaces import Discrete

from gpmd_agent.evaluators.player import cumulated
from gpmd_agent.learner import Learner
from gpmd_agent.oracle import Oracle
from gpmd_agent.problem import OnlineProblem
from gpmd_envs.arrays import Floats
from gpmd_envs.lanes import frozen_mask

_REMEMBERED = 100_000
_UNNAMED = np.iinfo(np.int64).max  # A state that no table has a row for.


class Actor:
    """Draws actions from a learner's newest policy, with randomness apart from the learning's."""

    def __init__(self, learner: Learner) -> None:
        self.learner, self.observations, self.actions = (
            learner,
            learner.observations,
            learner.actions,
        )
        self._uniform = Random(learner.settings.seed).random
        self._warned = False
        self._value: Callable[[int], Any] = self.actions.value
        if isinstance(self.actions.space, Discrete):
            self._value = list(np.array(list(self.actions))).__getitem__

    def act(self, observation: Any, deterministic: bool, masks: Any) -> Any:
        batch = None if type(observation) is int else self.observations.split(observation)
        known = self.learner.cached("actions", dict)
        if batch is None:
            return self._value(self._draw(known, observation, masks, deterministic))
        each = zip(batch, _each(masks, len(batch)), strict=True)
        return self.actions.stack([self._draw(known, *pair, deterministic) for pair in each])

    def probabilities(self, observation: Any, masks: Any) -> Floats:
        batch = self.observations.split(observation)
        if batch is None:
            return self._row(*self._frozen(observation, masks))[0].copy()
        each = zip(batch, _each(masks, len(batch)), strict=True)
        return np.array([self._row(*self._frozen(*pair))[0] for pair in each])

    def _frozen(self, observation: Any, mask: Any) -> tuple[Hashable, bytes | None]:
        return self.observations.key(observation), None if mask is None else frozen_mask(
            mask, self.actions
        )

    def _draw(
        self, known: dict[Any, list[float]], observation: Any, mask: Any, greedy: bool
    ) -> int:
        case = self._frozen(observation, mask), greedy
        if (sums := known.get(case)) is None:
            p, oracle, row = self._row(*case[0])
            sums = cumulated(self._likeliest(p, oracle, row) if greedy else p).tolist()
            if len(known) < _REMEMBERED:
                known[case] = sums
        return bisect(sums, self._uniform())

    def _row(self, key: Hashable, mask: bytes | None) -> tuple[Floats, Oracle, int]:
        """A state's probabilities, an oracle that holds its rules, and its row in that oracle."""
        learner, problem = self.learner, self.learner.problem
        allowed = np.ones(len(self.actions), bool) if mask is None else np.frombuffer(mask, bool)
        row = (
            problem.rows.get(key)
            if isinstance(problem, OnlineProblem)
            else self.observations.number(key)
        )
        if row is None:
            assert isinstance(problem, OnlineProblem)
            return self._unmet(problem, key, allowed)
        p, oracle = learner.policy()[row], problem.oracle
        if allowed[oracle.upper[row] > 0].all():
            return p, oracle, row
        both = allowed & problem.available[row]
        # An environment whose masks vary may now allow only what it once ruled out.
        varied = isinstance(problem, OnlineProblem) and (oracle.upper[row] @ both < 1)
        narrowed = problem.oracle_for(oracle.states[[row]], (allowed if varied else both)[None])
        return narrowed.project(p[None], learner.scores()[[row]])[0], narrowed, 0

    def _unmet(
        self, problem: OnlineProblem, key: Hashable, allowed: Any
    ) -> tuple[Floats, Oracle, int]:
        index = self.observations
        index.digits(key)  # Refuses an observation outside the space.
        state = index.met.get(key, _UNNAMED) if index.open else index.number(key)
        if problem.is_blank(state):
            return problem.unmet_policy(np.array([state]))[0], problem.unmasked_oracle, state
        oracle = problem.oracle_for(np.array([state]), allowed[None])
        return problem.default(state, allowed.tobytes()), oracle, 0

    def _likeliest(self, p: Floats, oracle: Oracle, row: int) -> Floats:
        """Always the likeliest action if the rules allow that, and otherwise ``p`` itself."""
        always = (np.arange(len(p)) == p.argmax()).astype(float)
        row = min(row, oracle.shape[0] - 1)
        if np.all((oracle.lower[row] <= always) & (always <= oracle.upper[row])):
            return always
        if not self._warned:
            self._warned = True
            warn(
                "always taking the likeliest action would break a cap or a floor in "
                f"{self.learner.axes.state(int(oracle.states[row]))}, so in such states "
                "predict(deterministic=True) samples from the policy",
                stacklevel=6,
            )
        return p


def _each(masks: Any, count: int) -> list[Any]:
    """One mask for each observation of a batch; a single mask serves them all."""
    if masks is None or np.ndim(masks) == 1:
        return [masks] * count
    if len(masks) != count:
        raise ValueError(f"got {len(masks)} action masks for {count} observations")
    return list(masks)
