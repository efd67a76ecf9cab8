"""``TabularMDP``: the public class of a finite MDP, with a constructor for each input format."""

from collections.abc import Callable, Iterable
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
    """A finite Markov decision process with S states and A actions.

    The attributes named after the arguments hold the checked values, and should be treated as
    read-only. The attribute ``rewards`` is always the expected reward, of shape (S, A).

    Args:
        transitions: The transition probabilities. They are either a dense array with three axes
            (see ``layout``), or a dense or sparse matrix of shape (S·A, S) with state s and action
            a in row ``s * A + a``.
        rewards: The rewards. The shape is (S, A) for a reward per state and action, the shape of
            ``transitions`` for a reward per transition, or (S,) for a reward on arriving in a
            state.
        initial: The start distribution, of shape (S,). By default it is uniform over the
            non-terminal states.
        terminal: Booleans of shape (S,) that mark the terminal states. The transitions and the
            rewards of a terminal state's actions are ignored.
        available: Booleans of shape (S, A) that mark the available actions. The transitions and the
            rewards of unavailable actions are ignored.
        states: The labels of the states, for messages, rules and outputs. By default 0, 1, 2, ...
        actions: The labels of the actions. By default 0, 1, 2, ...
        layout: The order of the three axes of ``transitions``: "SAS", "ASS" or "SSA", where the
            state comes before the next state. By default it is inferred from the shape. If S = A
            and several layouts fit, it must be given.
        must_end: If true, a policy that maximizes the undiscounted total reward must end the
            episode. It may not stay forever in a loop with zero reward.
        durations: The mean length in time of each step, of shape (S, A), or (S,) if it depends only
            on the state. The discount and the long-run average are then per unit of time, and not
            per step.

    Raises:
        ValueError: If an argument has the wrong shape, the probabilities are not distributions, a
            reward is not finite, or a non-terminal state has no available action.
    """

    @staticmethod
    def from_env(env: gym.Env | str) -> "TabularMDP":
        """Read an environment's transition table, and check it against real steps.

        Args:
            env: A Gymnasium environment or its id. It needs ``Discrete`` spaces and a transition
                table, such as ``env.unwrapped.P``.

        Returns:
            The model.

        Raises:
            TypeError: If ``env`` is neither a single Gymnasium environment nor an id.
            ValueError: If the environment has no usable table, or its steps disagree with the
                table.
        """
        return read_environment(env, TabularMDP)

    @staticmethod
    def from_function(
        outcomes: Callable[[Any, Any], Iterable[Any]],
        initial: Any,
        actions: Any,
        *,
        max_states: int = functions.MOST_STATES,
    ) -> "TabularMDP":
        """Build a model of all the states that can be reached from the start.

        States may be any hashable values.

        Args:
            outcomes: A function ``outcomes(state, action)`` that yields tuples ``(probability,
                next_state, reward)``, with ``terminated`` as an optional fourth entry.
            initial: The start state, or a start distribution as ``{state: probability}``.
            actions: A list of actions, or a function that returns the actions of a state. A state
                without actions ends the episode.
            max_states: The largest number of states that the model may have.

        Returns:
            The model.

        Raises:
            ValueError: If an outcome is malformed, the outcomes are not a valid model, or more than
                ``max_states`` states can be reached.
            MemoryError: If the model would not fit in memory.
        """
        limit = require_count("max_states", max_states)
        return TabularMDP(**functions.from_function(outcomes, initial, actions, limit))

    @staticmethod
    def from_toolbox(P: object, R: object, *, layout: str | None = None) -> "TabularMDP":
        """Read a model in the form of the MDP toolboxes for Python, R and MATLAB.

        Args:
            P: The transition probabilities: (A, S, S) or one (S, S) matrix for each action, as in
                Python, or (S, S, A), as in R and MATLAB.
            R: The rewards. The shape is (S, A), the shape of ``P``, or (S,) for a reward on leaving
                a state.
            layout: The order of the axes of ``P``: "ASS", "SSA" or "SAS". By default it is
                inferred, and "ASS" is preferred if several layouts fit.

        Returns:
            The model.

        Raises:
            ValueError: If the shapes do not fit, or the arrays are not a valid model.
        """
        return TabularMDP(**libraries.from_toolbox(P, R, layout))

    @staticmethod
    def from_quantecon(ddp: Any) -> "TabularMDP":
        """Read a model from QuantEcon.

        Args:
            ddp: A ``DiscreteDP``, in either the product form or the form of state-action pairs.

        Returns:
            The model, whose default ``gamma`` is ``ddp.beta``.

        Raises:
            TypeError: If ``ddp`` is not a ``DiscreteDP``.
            ValueError: If its arrays are not a valid model.
        """
        mdp = TabularMDP(**libraries.from_quantecon(ddp))
        mdp._gamma = float(ddp.beta)
        return mdp

    @staticmethod
    def from_storm(model: Any, formula: object) -> "TabularMDP":
        """Read a model that stormpy has built, for a ``P``, ``R`` or ``T`` reachability property.

        States keep Storm's numbers, and action a is a state's a-th choice. If the property is a
        minimum, the rewards are negated, and so are the values. Several initial states are equally
        likely starts, so a policy's value is the mean of their values. For a minimum reward, a
        policy that may miss the goal has the value −∞.

        Args:
            model: A sparse MDP or DTMC from ``stormpy.build_model``.
            formula: An unbounded reachability query, such as ``Pmax=? [F "goal"]``. It may be text,
                a parsed property, a list of one property, or a property's formula.

        Returns:
            The model, whose default ``gamma`` is 1.

        Raises:
            ImportError: If stormpy 2 or later is not installed.
            TypeError: If ``model`` is not a sparse Storm model.
            ValueError: If the model or the property is not supported, or the property's value is
                infinite.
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
        rewards: object = None,
        initial: object = None,
    ) -> "TabularMDP":
        """Read a model from a table with one transition in each row.

        Args:
            table: A file, a data frame, a mapping of columns or a list of rows. A file may instead
                hold a bare matrix: the transition probabilities alone, with S·A rows and S columns
                and no labels.
            outcome: Which model to read, if an ``idoutcome`` column tells several models apart.
            encoding: The encoding of a text file. By default it is detected.
            decimal: The decimal mark, "." or ",". By default it is detected.
            sheet: The sheet of a workbook. By default, the only sheet that has the required
                columns.
            rewards: The rewards for a bare matrix of transitions, as an array or a matrix file.
            initial: The start distribution for a bare matrix of transitions, as an array or a
                matrix file. A table has its start distribution in a column named ``initial``.

        Returns:
            The model.

        Raises:
            ValueError: If the table cannot be read, lacks a column or is not a valid model.
        """
        reading = Reading(encoding, decimal, sheet)
        matrix = rewards is not None or is_matrix(table, reading)
        if initial is not None and not matrix:
            raise ValueError(
                "initial= is only for a matrix of transitions; in a table of transitions, give the "
                "start probabilities in a column named initial"
            )
        columns = None if matrix else read_model(table, outcome, reading)
        try:
            if columns is None:
                return TabularMDP(**libraries.from_matrix_files(table, rewards, initial, reading))
            return TabularMDP(**rows.from_table(columns))
        except ValueError as error:
            raise ValueError(f"{name_of(table, 'model')}: {error}") from None

    @staticmethod
    def read_csv(
        path: object,
        *,
        outcome: int | str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        rewards: object = None,
        initial: object = None,
    ) -> "TabularMDP":
        """Another name for ``from_table``, whose ``table`` is called ``path`` here."""
        reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        return TabularMDP.from_table(
            path, outcome=outcome, rewards=rewards, initial=initial, **reading
        )

    def to_csv(self, path: PathLike) -> None:
        """Write a CSV file that ``read_csv`` reads back as the same model.

        Args:
            path: The file to write. An existing file is replaced.
        """
        columns = rows.as_columns(self)
        write_csv(path, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))
