"""``gpmd fit --predict``: applies a fitted policy to a new table of rows."""

from collections.abc import Callable, Hashable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gpmd_agent.cli.report import Report
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.logs.lists.deciding import Spending, decided
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.objective import Objective
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import Columns
from gpmd_agent.readers.values import NUMBERS, as_seen, is_numeric
from gpmd_envs.files.header import Schema
from gpmd_envs.files.rows import Column, TableRows
from gpmd_envs.files.table import Reading, read_table
from gpmd_envs.files.writing import label_text, write_csv
from gpmd_envs.numerics.arrays import Floats

# A function that takes the table's next n rows, and returns their actions and the (n, A) action
# probabilities.
_Decider = Callable[[TableRows], tuple[list[Hashable], Floats]]


class NewRows:
    """The table that ``--predict`` names. It must have all the state columns of the log."""

    def __init__(self, path: Path, log: Log, reading: Reading) -> None:
        if log.layout.names == [None]:
            raise ValueError(
                "the log has no state columns, so --predict would give every row the same action; "
                "name the columns with --column state=NAME,NAME"
            )
        self._path = path
        self._log = log
        self._reading = reading
        self._header = [heading for heading, _ in next(self._chunks()).whole]

    def write_decisions(
        self, path: Path, result: Fit, objective: Objective, seed: int
    ) -> tuple[int, list[Spending]]:
        """Write each row unchanged, followed by its action and the probability of each action.

        Returns the number of rows, and how much of each budget their decisions spend.
        """
        if not objective.budgets:
            result.set_random_seed(seed)
            return self._write(path, result, lambda rows: self._predicted(result, rows)), []
        states = list(map(self._states, self._chunks()))
        columns = {name: _joined([each[name] for each in states]) for name in states[0]}
        found = decided(result, self._log, objective, columns, seed)
        done = 0

        def next_rows(rows: TableRows) -> tuple[list[Hashable], Floats]:
            nonlocal done
            own = slice(done, done := done + len(rows))
            return [result.actions[i] for i in found.actions[own]], found.policy[own]

        return self._write(path, result, next_rows), found.spending

    def _chunks(self) -> Iterator[TableRows]:
        chosen = {"state": self._log.layout.names}
        schema = Schema("table", {}, ("state",), chosen=chosen, keeps_others=True)
        return read_table(self._path, schema, self._reading)

    def _states(self, rows: TableRows) -> Columns:
        names, edges = self._log.layout
        own = zip(names, rows.parts["state"].values(), self._log.states.kinds, edges, strict=True)
        return {
            name: as_seen(cells, kind if bins is None else NUMBERS, rows.decimal)
            for name, cells, kind, bins in own
        }

    def _predicted(self, result: Fit, rows: TableRows) -> tuple[list[Hashable], Floats]:
        state: Any = self._states(rows)
        if not isinstance(result, NetworkFit):
            state = [
                dict(zip(state, row, strict=True)) for row in zip(*state.values(), strict=True)
            ]
        return result.predict(state)[0].tolist(), result.action_probabilities(state)

    def _write(self, path: Path, result: Fit, decide: _Decider) -> int:
        count = 0

        def lines(rows: TableRows) -> Iterator[tuple[Any, ...]]:
            nonlocal count
            count += len(rows)
            actions, policy = decide(rows)
            columns = (column for _, column in rows.whole)
            return zip(*columns, map(label_text, actions), *policy.T.tolist(), strict=True)

        action = "policy's action" if "action" in self._header else "action"
        header = [*self._header, action, *(f"p({label_text(x)})" for x in result.actions)]
        write_csv(path, header, chain.from_iterable(map(lines, self._chunks())))
        return count


def _joined(parts: list[Column]) -> Column:
    return np.concatenate(parts) if all(map(is_numeric, parts)) else list(chain(*parts))


def add_spending(
    report: Report, number: int, budget: Budget, spending: Spending, count: int
) -> None:
    """Report the cost of the ``--predict`` decisions against the limit of budget ``number``.

    ``count`` is the number of rows for which decisions were made.
    """
    cost, unchecked = spending
    line = f"not checked on the list, since {unchecked}" if unchecked else "kept on the list"
    if cost is not None:
        line += (
            f"; after the Lagrange multiplier was set again for these rows, the decisions spend "
            f"{'an estimated ' * bool(unchecked)}{cost:.6g} a row ({cost * count:,.6g} in all), "
            f"against a limit of {budget.limit:g}"
        )
    facts = {"limit": budget.limit, "cost": cost, "checked": not unchecked}
    report.summary.setdefault("budgets_on_list", []).append(facts)
    report.add(f"budget {number}", line)
