"""A problem whose observations are rows of a table, and whose actions a log must support."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Oracle, impossible_rows
from gpmd_agent.problems.columns import ColumnEncoder
from gpmd_agent.problems.features import Batch, NetworkProblem
from gpmd_agent.problems.lazy_rules import UNNUMBERED, LazyRules
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.files.states import Columns, observations
from gpmd_envs.files.values import as_seen
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.labels import LabelIndex
from gpmd_envs.play.masks import stacked_masks
from gpmd_envs.play.rows import RowIndex

LEAST_CHANCE = 1e-12


class RowProblem(NetworkProblem):
    """The user's rules, and on top of them those that come from the logged behaviour.

    Attributes:
        kinds: What each column holds, as ``kind_of`` says.
        threshold: An action that the behaviour takes less often than this is not supported.
        behaviour: (n, A) for the network's inputs, once it has been cloned.
    """

    behaviour: Callable[[Any], Floats]

    def __init__(
        self,
        encoder: ColumnEncoder,
        kinds: Sequence[str],
        actions: Sequence[Hashable],
        objective: Objective,
        threshold: float,
    ) -> None:
        index = RowIndex({name: len(entries) for name, entries in encoder.columns.items()})
        super().__init__(Spaces(index, LabelIndex(actions, "action"), ((), actions)), objective)
        self.encoder, self.kinds, self.threshold = encoder, kinds, threshold
        self.width, self.shape = encoder.width, (encoder.width,)
        self.rules = LazyRules(self.axes, objective)
        self.penalized = bool(objective.regularizer and objective.regularizer.has_penalty)
        nowhere = self.rules.oracle(np.zeros(0, np.int64), observations=[])
        self.recent = Batch(np.zeros((0, self.width)), nowhere)

    def batch(self, observations: Sequence[Observation]) -> Batch:
        keys, masks = zip(*observations, strict=True)
        columns = self.spaces.observations.of_rows(keys)
        return self.batch_of(columns, stacked_masks(masks, len(self.axes.actions)))

    def batch_of(self, columns: Columns, masks: Bools | None = None) -> Batch:
        pairs = zip(columns.items(), self.kinds, strict=True)
        columns = {name: as_seen(cells, kind) for (name, cells), kind in pairs}
        inputs = self.encoder.encode(columns).at(slice(None))
        rules = self.rules_at(len(inputs), lambda: observations(columns), masks)
        return Batch(inputs, self.supported(rules, self.behaviour(inputs)))

    def rules_at(self, n: int, seen: Callable[[], list[Any]], masks: Bools | None = None) -> Oracle:
        """The user's rules in n rows. Those are only ``seen`` if code of the user's needs them."""
        custom = self.rules.terms.custom
        rows = seen() if self.rules.functions or custom else range(n)
        oracle = self.rules.oracle(np.full(n, UNNUMBERED), masks, None, rows)
        if custom:
            vectors = n and isinstance(rows[0], np.ndarray)
            oracle.states = np.array(rows) if vectors else np.fromiter(rows, object, n)
        return oracle

    def supported(self, rules: Oracle, behaviour: Floats) -> Oracle:
        """Forbid what the behaviour hardly takes. With no penalty of the user's, add KL to it.

        Hard rules come first. A floor is met, and where no policy would fit, all that the rules
        allow stays allowed.
        """
        terms, actions = rules.terms, rules.shape[1]
        if not len(behaviour):
            return rules
        narrowed = replace(
            terms, upper=np.where(self.supports(behaviour), terms.upper, terms.lower)
        )
        lifted = impossible_rows(narrowed, actions)[:, None]
        terms = replace(terms, upper=np.where(lifted, terms.upper, narrowed.upper))
        if not self.penalized:  # The terms have entropy already, as the mirror map.
            terms += Terms(cost=-np.log(np.maximum(behaviour, LEAST_CHANCE), dtype=float))
        return rules.with_terms(terms)

    def supports(self, behaviour: Floats) -> Bools:
        return behaviour >= self.threshold


def support_threshold(rows: int, actions: int) -> float:
    """3%, but less among many actions, and where a rarer one still has hundreds of rows."""
    return min(0.03, 0.3 / actions) * min(1.0, (20_000 / rows) ** 0.5)
