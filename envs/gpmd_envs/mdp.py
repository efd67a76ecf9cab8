"""``TabularMDP``: a model, with every way to make one."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from gpmd_envs.checks import require_count
from gpmd_envs.files.model_table import read_model
from gpmd_envs.files.table import Reading, name_of
from gpmd_envs.files.writing import PathLike, write_csv
from gpmd_envs.models import functions, libraries, rows
from gpmd_envs.models.model import Model
from gpmd_envs.play.tables import read_environment


class TabularMDP(Model):
    """A finite MDP.

    Args:
        transitions: Dense (S, A, S), or sparse (S·A, S) with pair (s, a) in row ``s * A + a``.
        rewards: (S, A), or shaped like ``transitions``.
        initial: (S,) start distribution. By default, uniform over the non-terminal states.
        terminal: (S,) booleans. The rows of terminal states are ignored.
        available: (S, A) booleans. The rows of unavailable actions are ignored.
        states: Labels for messages, rules and outputs. By default 0, 1, 2, ...
        actions: The same for the actions.

    The attributes of the same names hold the checked values; ``rewards`` is then the (S, A)
    expectation. Treat them as read-only.
    """

    @staticmethod
    def from_env(env: gym.Env | str) -> "TabularMDP":
        """Read an environment's table, and refuse it if real steps disagree with it."""
        return read_environment(env, TabularMDP)

    @staticmethod
    def from_function(
        outcomes: Callable[[Any, Any], Any],
        initial: Any,
        actions: Any,
        *,
        max_states: int = functions.MOST_STATES,
    ) -> "TabularMDP":
        """Find the states that can be reached. They may be any hashable values.

        Args:
            outcomes: ``outcomes(state, action)`` yields ``(probability, next_state, reward)``, with
                ``terminated`` as an optional fourth.
            initial: A state, or ``{state: probability}``.
            actions: A list, or a function of the state. A state with none ends the episode.
            max_states: Finding more than this is an error.
        """
        limit = require_count("max_states", max_states)
        return TabularMDP(**functions.from_function(outcomes, initial, actions, limit))

    @staticmethod
    def from_toolbox(P: Any, R: Any) -> "TabularMDP":
        """Read pymdptoolbox's form: (A, S, S) transitions; (S,), (S, A) or (A, S, S) rewards."""
        return TabularMDP(**libraries.from_toolbox(P, R))

    @staticmethod
    def from_quantecon(ddp: Any) -> "TabularMDP":
        """Read a ``DiscreteDP`` in either form. Its ``beta`` is not part of the model."""
        return TabularMDP(**libraries.from_quantecon(ddp))

    @staticmethod
    def from_table(
        table: Any,
        *,
        outcome: int | str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "TabularMDP":
        """Read one transition a row, from a file, a data frame or columns.

        ``outcome`` picks a model by its ``idoutcome`` column, and ``sheet`` a workbook's sheet.
        """
        columns = read_model(table, outcome, Reading(encoding, decimal, sheet))
        try:
            return TabularMDP(**rows.from_table(columns))
        except ValueError as error:
            raise ValueError(f"{name_of(table, 'model')}: {error}") from None

    @staticmethod
    def read_csv(
        path: Any,
        *,
        outcome: int | str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "TabularMDP":
        """``from_table`` by the name of its commonest use."""
        return TabularMDP.from_table(
            path, outcome=outcome, encoding=encoding, decimal=decimal, sheet=sheet
        )

    def to_csv(self, path: PathLike) -> None:
        """Write a file that ``read_csv`` reads back as the same model."""
        columns = rows.as_columns(self)
        write_csv(path, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))
