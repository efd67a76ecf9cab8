"""``TabularMDP``: a model, with every way to make one."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from gpmd_envs.checks import require_count
from gpmd_envs.files.matrices import is_matrix
from gpmd_envs.files.model_table import read_model
from gpmd_envs.files.table import Reading, name_of
from gpmd_envs.files.writing import PathLike, write_csv
from gpmd_envs.models import functions, libraries, rows, storm
from gpmd_envs.models.model import Model
from gpmd_envs.play.tables import read_environment


class TabularMDP(Model):
    """A finite MDP.

    Args:
        transitions: Dense with three axes, or dense or sparse (S·A, S) with pair (s, a) in row
            ``s * A + a``.
        rewards: (S, A); shaped like ``transitions``; or (S,), by the state arrived in.
        initial: (S,) start distribution. By default, uniform over the non-terminal states.
        terminal: (S,) booleans. The rows of terminal states are ignored.
        available: (S, A) booleans. The rows of unavailable actions are ignored.
        states: Labels for messages, rules and outputs. By default 0, 1, 2, ...
        actions: The same for the actions.
        layout: The order of three axes: "SAS", "ASS" or "SSA", with the state before the next
            state. By default the shape tells; if S = A it may not, and this is required.
        must_end: For total reward, a policy may not stay for good in a loop that brings nothing.
        durations: (S, A) The mean length in time of each step, or (S,) by the state. A discount
            and a long-run average then go by time.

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
    def from_toolbox(P: object, R: object, *, layout: str | None = None) -> "TabularMDP":
        """Read the MDP toolboxes' form: (A, S, S) transitions in Python, (S, S, A) in R and MATLAB.

        ``R`` is (S, A), shaped like ``P``, or (S,) by the state that is left.
        """
        return TabularMDP(**libraries.from_toolbox(P, R, layout))

    @staticmethod
    def from_quantecon(ddp: Any) -> "TabularMDP":
        """Read a ``DiscreteDP`` in either form. Its ``beta`` becomes the default ``gamma``."""
        mdp = TabularMDP(**libraries.from_quantecon(ddp))
        mdp._gamma = float(ddp.beta)
        return mdp

    @staticmethod
    def from_storm(model: Any, formula: Any) -> "TabularMDP":
        """Read a model that stormpy has built, for a ``P``, ``R`` or ``T`` reachability property.

        The default ``gamma`` is 1. A minimum is negated. States keep Storm's numbers, and action a
        is a state's a-th choice. Several initial states are equally likely starts, so a value is
        the mean of theirs. For a least reward, a policy that may miss the goal is worth −∞.
        """
        mdp = TabularMDP(**storm.from_storm(model, formula))
        mdp._gamma = 1.0
        return mdp

    @staticmethod
    def from_table(
        table: object,
        *,
        outcome: int | str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        rewards: Any = None,
        initial: Any = None,
    ) -> "TabularMDP":
        """Read one transition a row, from a file, a data frame or columns.

        ``outcome`` picks a model by its ``idoutcome`` column, and ``sheet`` a workbook's sheet. A
        file may instead be a bare matrix of S·A rows, with ``rewards`` and ``initial`` as arrays or
        as such files.
        """
        reading = Reading(encoding, decimal, sheet)
        matrix = rewards is not None or is_matrix(table, reading)
        if initial is not None and not matrix:
            raise ValueError("a table of transitions has its starts in a column named initial")
        columns = None if matrix else read_model(table, outcome, reading)
        try:
            if columns is None:
                return TabularMDP(**libraries.from_matrix_files(table, rewards, initial, reading))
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
        rewards: Any = None,
        initial: Any = None,
    ) -> "TabularMDP":
        """``from_table`` by the name of its commonest use."""
        reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        return TabularMDP.from_table(
            path, outcome=outcome, rewards=rewards, initial=initial, **reading
        )

    def to_csv(self, path: PathLike) -> None:
        """Write a file that ``read_csv`` reads back as the same model."""
        columns = rows.as_columns(self)
        write_csv(path, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))
