"""What the two estimators that sample from a table share."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpmd_agent.certificates.evidence import Assumed, Evidence
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.evaluators.shared.counts import Counts, Empirical, transition_keys
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.checks import require_memory
from gpmd_envs.files.log_table import ENDED
from gpmd_envs.numerics.arrays import Ints

_MOST_RESAMPLED = 20_000_000  # Outcomes. A likely gap from more would take minutes and gigabytes.


class Drawing(Estimator):
    """Keeps a count for each outcome of the table."""

    problem: ModelProblem

    def __init__(
        self, settings: RolloutSettings, problem: ModelProblem, meter: Meter, seed: int
    ) -> None:
        super().__init__(problem, meter, seed)
        self.settings, self.mdp = settings, problem.mdp
        outcomes = self.mdp.dynamics.targets.size
        require_memory(8.0 * outcomes + 120.0 * self.mdp.rewards.size, "the rollout evaluator")
        self.simulator, self.pairs = self.mdp.simulator(), np.flatnonzero(self.mdp.playable)
        # In a model this large, no outcome can be drawn 2³² times.
        self.counts: Ints = np.zeros(outcomes, np.uint32 if outcomes > 1 << 22 else np.int64)
        starts = np.count_nonzero(~self.mdp.terminal) if settings.shared else len(self.pairs)
        thorough = np.clip(2e4 * len(self.pairs) * problem.span, 2e7, 1e9)
        self.default_timesteps = round(max(thorough, 1e3 * starts * problem.span))

    def model(self) -> Empirical:
        return self._implied(self.counts)

    def snapshot(self) -> Callable[[], Empirical] | None:
        if np.count_nonzero(self.counts) > _MOST_RESAMPLED:
            return None
        return partial(self._implied, self.counts.copy())

    def _implied(self, counts: Ints) -> Empirical:
        mdp, held, seen = self.mdp, self.mdp.outcomes, np.flatnonzero(counts)
        pairs, targets = held.pairs[seen], mdp.dynamics.targets[seen].astype(np.int64)
        paid = mdp.rewards.ravel()[pairs] if held.rewards is None else held.rewards[seen]
        keys = transition_keys(pairs, np.where(targets == mdp.n_states, ENDED, targets))
        n = counts[seen]
        totals = np.array([n, n * paid, n * paid**2])
        return Empirical(Counts(keys, totals, mdp.initial, *mdp.reward_range), mdp.shape)

    def evidence(self) -> Evidence:
        mdp, held, settings = self.mdp, self.mdp.outcomes, self.settings
        known = Assumed(
            mdp.reward_range,
            math.log(mdp.n_states),
            settings.confidence,
            settings.return_range,
            False,
            None,
            True,
        )
        if held.rewards is not None:
            return self.model().evidence(known._replace(at_endings=self._pays_at_endings))
        n = held.total(self.counts).reshape(mdp.shape)  # Every draw of a pair paid the same.
        rewards = n, mdp.rewards, np.zeros(mdp.shape)
        return Evidence(
            held.indptr, mdp.dynamics.targets, self.counts, *rewards, mdp.initial, known
        )

    @cached_property
    def _pays_at_endings(self) -> bool:
        paid, onward = self.mdp.outcomes.rewards, self.mdp.dynamics.targets < self.mdp.n_states
        return paid is not None and not paid[onward].any()
