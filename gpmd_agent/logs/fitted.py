"""The results that ``fit`` returns, and what they store in order to predict."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.reading import LogReading
from gpmd_agent.logs.recognizing import LogMark, Sketch
from gpmd_agent.onnx_export.writing import export_network
from gpmd_agent.oracle.oracle import Oracle, impossible_rows
from gpmd_agent.planning.solution import Solution, prediction_problem
from gpmd_agent.policies.policy import OraclePolicy, TablePolicy
from gpmd_agent.problems.budget import restored_budgets
from gpmd_agent.problems.columns import ColumnEncoder
from gpmd_agent.problems.made_up_rows import made_up_rows, shape_of
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.rows import LogProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.readers.features import Layout
from gpmd_agent.readers.label_index import LabelActions, LogStates
from gpmd_agent.readers.states import Coded, Columns, States
from gpmd_agent.regularizers import Bounds, Regularizer
from gpmd_agent.regularizers.base import functions_in, terms_of
from gpmd_agent.regularizers.saved import described_regularizer, require_rules, restored_regularizer
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import Terms
from gpmd_agent.runs import wording
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Floats, State

# A network's policy in each state is found by maximizing a regularized objective. This is how far
# the result may fall short of the maximum, as a share of tau.
TOLERANCE = 1e-6
# The number of example rows that show the types and shapes of a log's cells. A loaded fit does not
# have its log, so it generates synthetic rows.
_SOME_ROWS = 2000


@dataclass(frozen=True)
class TableMetadata:
    """What a tabular fit needs to read raw values, and to act in a state that is not in the log.

    Attributes:
        layout: The ``Layout`` of a state's columns, as a tuple.
        elsewhere: Four (1, A) arrays for a state that is not in the log: the lower and the upper
            bounds on the action probabilities, the policy, and Q.
        strict: Whether a state that is not in the log is refused. It is refused if a rule is a
            function, which would have to be called for that state, or if no policy can keep the
            rules there.
        rules: The lower and the upper bounds on the action probabilities that the user's rules set.
            They do not include the restriction to logged actions.
    """

    layout: tuple[Any, ...]
    elsewhere: Sequence[Floats]
    strict: bool
    rules: tuple[Floats, Floats]

    @classmethod
    def of(
        cls, layout: Layout, axes: Axes, overall: Floats, regularizer: Regularizer | None
    ) -> "TableMetadata":
        """Build the metadata of a tabular fit.

        In a state that is not in the log, the policy follows the log's ``overall`` action counts,
        within the bounds on action probabilities that hold in every logged state.
        """
        terms = terms_of(regularizer, axes) if regularizer else Terms()
        everywhere = Terms(lower=terms.lower.min(axis=0)[None], upper=terms.upper.max(axis=0)[None])
        oracle = Oracle(everywhere, np.arange(1), len(overall), None)
        usual = overall[None] / overall.sum()
        rows = oracle.lower, oracle.upper, oracle.project(usual, usual), usual
        return cls(
            layout=tuple(layout),
            elsewhere=list(map(np.array, rows)),
            strict=bool(functions_in(regularizer)),
            rules=(terms.lower, terms.upper),
        )

    def within(self, rules: Terms) -> "TableMetadata":
        """Return a copy in which states outside the log also obey the bounds in ``rules``.

        If no action probabilities satisfy all the bounds together, states outside the log are
        refused.
        """
        lower, upper, _, usual = self.elsewhere
        both = Terms(lower=lower, upper=upper) + rules
        if impossible_rows(both, usual.shape[1]).any():
            return replace(self, strict=True)
        oracle = Oracle(both, np.arange(1), usual.shape[1], None)
        rows = oracle.lower, oracle.upper, oracle.project(usual, usual), usual
        return replace(self, elsewhere=list(map(np.array, rows)))


@dataclass(frozen=True)
class NetworkMetadata:
    """What a fit with networks or regressions needs to act on any row.

    Attributes:
        columns: The saved state of the fit's ``ColumnEncoder``.
        kinds: The type of each column, as ``kind_of`` returns it: numbers, labels or a date format.
        threshold: The smallest probability with which the behaviour must take an action for the log
            to support that action.
        hidden: The widths of the networks' layers.
        q: The saved state of the ``Ensemble`` for Q.
        clones: The saved state of the ``Ensemble`` that clones the logged behaviour.
    """

    columns: list[tuple[Hashable, list[State]]]
    kinds: Sequence[str]
    threshold: float
    hidden: Sequence[int]
    q: State
    clones: State

    @classmethod
    def of(
        cls, problem: LogProblem, settings: Network, q: Ensemble, clones: Ensemble
    ) -> "NetworkMetadata":
        """Build the metadata, leaving out scales and categories that neither ensemble uses."""
        used = q.used_inputs(problem.width) | clones.used_inputs(problem.width)
        return cls(
            columns=problem.encoder.keeping(used).state(),
            kinds=problem.kinds,
            threshold=problem.threshold,
            hidden=settings.hidden,
            q=q.keeping(used).state(),
            clones=clones.keeping(used).state(),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Solution):
    """A ``Solution`` that was learned from a log, as ``fit`` returns it.

    ``predict`` takes the raw values of the state's columns, in order or by name. ``value`` and
    ``costs`` estimate what the policy earns and spends on new episodes. Printing a fit gives those
    estimates in a few plain lines.

    If Q is a table, the policy in a state that the log never shows follows the log's overall action
    frequencies, within the rules.

    If Q is a network or a regression, the policy acts on any row, and ``policy`` and ``q`` hold its
    outputs in the log's states. Such a fit is saved and pickled without any row of the log, so its
    ``states`` and its tables are empty once it is loaded.

    Attributes:
        tau: The weight of the penalty, as given by the user or chosen from the log.
        behaviour: (S, A) The estimated policy that produced the log.
        visits: (S,) The number of logged steps from each state.
        gain: The policy's estimated return minus the return of the logged behaviour.
        gain_interval: The 95% confidence interval of ``gain``.
        thin_states: For a table, the states with few logged steps. The states that the policy
            visits most come first.
        bins: The inner edges of each binned column.
        effective_sample_size: The number of on-policy steps or episodes that would be as
            informative as the log.
        unsupported_share: The share of the policy's actions that the log hardly ever shows.
        basis: A description of how the gain was estimated, which also says if the estimate is
            unreliable.
        value_interval: The 95% confidence interval of ``value``. It is None for a table that was
            fitted to long episodes.
        cost_intervals: The confidence interval of each budget's cost.
        q_function: A description of the model with which Q was learned, such as "a table".
    """

    tau: float
    behaviour: Floats
    visits: Floats
    gain: float
    gain_interval: tuple[float, float]
    thin_states: list[Hashable]
    bins: dict[Any, list[float]] = field(default_factory=dict)
    effective_sample_size: float = math.nan
    unsupported_share: float = math.nan
    basis: str = ""
    value_interval: tuple[float, float] | None = None
    cost_intervals: list[tuple[float, float]] | None = None
    q_function: str = ""
    _fingerprint: str | None = field(default=None, repr=False, kw_only=True)  # A hash of the log.
    # The hash covers only the log's actions and rewards, so ``_signature`` has summary statistics
    # that tell apart logs that differ in other columns (see ``signature``). ``_optimism`` is how
    # much the policy's value is overestimated on the log that it was fitted on (see
    # ``LogMark.optimism``).
    _signature: Sequence[float] | None = field(default=None, repr=False, kw_only=True)
    _optimism: float | None = field(default=None, repr=False, kw_only=True)
    _reading: LogReading | None = field(default=None, repr=False, kw_only=True)
    _table: TableMetadata | None = field(default=None, repr=False, kw_only=True)

    _records: ClassVar[dict[str, type]] = Solution._records | {
        "_reading": LogReading,
        "_table": TableMetadata,
    }

    def __repr__(self) -> str:
        gain = wording.gain_in_words(self.gain, self.gain_interval, "the logged behaviour")
        lines = [("measured", self.basis)] * bool(self.basis)
        lines += [("value", wording.estimate_in_words(self.value, self.value_interval))]
        limits = wording.named_limits(self._budgets or restored_budgets(self._metadata.budgets))
        intervals: Sequence[Interval | None] = self.cost_intervals or [None] * len(self.costs)
        budgets = wording.budget_lines(limits, list(self.costs), intervals, self.budget_status)
        return wording.aligned([*lines, ("gain", gain), *budgets])

    def _log_marks(self) -> list[State]:
        return [vars(LogMark(self._fingerprint, None, self._optimism))]

    @cached_property
    def _policy(self) -> TablePolicy:
        table = self._table
        if table is None:
            return super()._policy
        in_log = self._metadata.lower, self._metadata.upper, self.policy, self.q
        lower, upper, policy, q = (
            np.vstack([np.broadcast_to(rows, self.policy.shape), row])
            for rows, row in zip(in_log, table.elsewhere, strict=True)
        )
        own_rules = [
            np.vstack([np.broadcast_to(rows, self.policy.shape), row])
            for rows, row in zip(table.rules, table.elsewhere, strict=False)
        ]
        states = LogStates(self.states, Layout(*table.layout), table.strict, own_rules)
        spaces = Spaces(states, LabelActions(self.actions), (states.labels, self.actions))
        return TablePolicy.of(prediction_problem(spaces, Bounds(lower, upper)), policy, q)


@dataclass(frozen=True, eq=False, repr=False)
class NetworkFit(Fit):
    """A fit that acts on any row, and so stores its rules and its networks or other models."""

    _regularizer: Regularizer | None = field(default=None, repr=False, kw_only=True)
    _networks: NetworkMetadata = field(repr=False, kw_only=True)
    # A loaded fit does not have the log's states, so it stores two summaries instead. ``_sketch``
    # has the fields of a ``Sketch``, by which the log can be recognized. ``_shapes`` has the
    # structure of a cell in each column without its values, as ``shape_of`` returns it.
    _sketch: State | None = field(default=None, repr=False, kw_only=True)
    _shapes: Sequence[Hashable] | None = field(default=None, repr=False, kw_only=True)

    _records: ClassVar[dict[str, type]] = Fit._records | {"_networks": NetworkMetadata}

    @cached_property
    def _policy(self) -> OraclePolicy:  # type: ignore[override]
        require_rules(self._regularizer)
        saved = self._networks
        encoder = ColumnEncoder.restored(saved.columns)
        objective = Objective(self._regularizer, 0.0)
        problem = LogProblem(encoder, saved.kinds, self.actions, objective, saved.threshold)
        problem.behaviour = Ensemble.restored(saved.clones, problem, saved.hidden).probabilities
        q = Ensemble.restored(saved.q, problem, saved.hidden)
        nowhere = problem.oracle.least_penalized()
        return OraclePolicy(problem, nowhere, q, self.tau, TOLERANCE * self.tau)

    def _log_marks(self) -> list[State]:
        return [vars(LogMark(self._fingerprint, self._log_sketch, self._optimism))]

    @cached_property
    def _log_sketch(self) -> Sketch:
        if self._sketch:
            return Sketch(**self._sketch)
        if isinstance(self.states, States):
            return Sketch.of(self.states, self.visits)
        places = np.arange(len(self.states))
        columns = {name: Coded(cells, places) for name, cells in self._rows().items()}
        return Sketch.of(States(columns), self.visits)

    def _rows(self, most: int | None = None) -> Columns:
        """Return the log's first ``most`` states by column, or synthetic rows for a loaded fit."""
        saved = self._networks
        if not len(self.states):
            encoder = ColumnEncoder.restored(saved.columns)
            return made_up_rows(encoder, saved.kinds, _SOME_ROWS, self._shapes)
        states = self.states[:most]
        columns = zip(*states, strict=True) if len(saved.columns) > 1 else [states]
        return {name: list(x) for (name, _), x in zip(saved.columns, columns, strict=True)}

    def export(self, path: PathLike) -> None:
        self._require_budgets()
        export_network(self._policy, path, self._rows(_SOME_ROWS))

    def _saved_fields(self) -> State:
        """The fields to save or pickle, without the log's states or any array indexed by them."""
        held = super()._saved_fields()
        for name in "policy", "q", "v", "behaviour", "visits":
            held[name] = held[name][:0].copy()
        columns = self._rows(_SOME_ROWS).values()
        shapes = [next(filter(None, map(shape_of, cells)), None) for cells in columns]
        sketch = vars(self._log_sketch.coarsened())
        return held | {"states": [], "_sketch": sketch, "_shapes": shapes}

    def _content(self) -> State:
        held = super()._content()["fields"]
        held["_regularizer"] = described_regularizer(self._regularizer)
        return {"kind": "network fit", "fields": held}

    @classmethod
    def _restored(cls, content: State, regularizer: Regularizer | None = None) -> Solution:
        held = content["fields"]
        own = restored_regularizer(held["_regularizer"], regularizer)
        return super()._restored({"fields": held | {"_regularizer": own}})
