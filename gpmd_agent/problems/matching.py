"""Matches the states and the actions of a policy with those of another source, by label.

Two files of one model may list their rows in any order, and next month's log may begin with another
action. So a position only has a meaning together with its labels, which ``Axes`` holds.
"""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpmd_agent.regularizers.tables import Axes, Naming
from gpmd_envs.files.canonical import Lookup, as_label, as_value
from gpmd_envs.files.cells import is_number
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.index import Index

ABSENT = -1  # The position that is reported for a label that is not in the list that was searched.


class Matching:
    """Translates states and actions between a policy's labels and a source's labels.

    Args:
        own: The axes of the policy, or of a table that was written for the policy.
        source: The axes of the source, which is a model, an environment or a log.

    Attributes:
        same: Whether both sides name and order their states and actions alike, so that there is
            nothing to translate.
    """

    def __init__(self, own: Axes, source: Axes) -> None:
        if source.naming is Naming.POSITIONS:
            own, source = _with_positions_as_labels(own, source)
        self.own = own
        self.source = source
        self.same = _in_same_terms(own, source)

    @cached_property
    def columns(self) -> Ints:
        """For each of the policy's actions, its index among the actions of ``self.source``.

        ``self.source`` describes the model, environment or log that the policy is used in. An
        action that does not exist there gets ``ABSENT``.
        """
        if self.same:
            return np.arange(len(self.own.actions))
        columns = action_columns(self.own.actions, self.source)
        if (columns == ABSENT).all():
            raise ValueError(
                f"the policy's actions, such as {self.own.actions[0]!r}, are not the source's "
                f"actions, such as {self.source.actions[0]!r}"
            )
        return columns

    def observation(self, shown: object) -> Any:
        """Translate ``shown`` into the form that the policy takes.

        ``shown`` is an observation of the model, environment or log that the policy is used in.
        """
        if self.same:
            return shown
        label = shown
        if self.source.naming is Naming.POSITIONS:
            label = self.source.states[self._position(shown)]
        if self.own.naming is not Naming.POSITIONS:
            return label
        position = self._own_states.find(label)
        if position is not None:
            return position
        # The policy has no state with this label. A log may record each state as its position in
        # the policy's list of states, so a value from a log is passed on as a position.
        if self.source.naming is Naming.LOGGED:
            return label
        raise ValueError(
            f"the policy has no state {as_label(label)!r:.100}; its states look like "
            f"{self.own.states[0]!r}"
        )

    def action(self, number: int) -> Any:
        """Return the policy's action with the index ``number``.

        The action has the form that the model, environment or log of ``self.source`` expects.
        """
        column = int(self.columns[number])
        if column == ABSENT:
            raise ValueError(
                f"the policy's action {self.own.actions[number]!r} is not one of the source's "
                f"actions, such as {self.source.actions[0]!r}"
            )
        return column if self.source.naming is Naming.POSITIONS else self.source.actions[column]

    def own_masks(self, masks: Bools) -> Bools:
        """Reorder (n, A) action masks to follow the order of the policy's actions.

        ``masks`` come from the model, environment or log that the policy is used in.

        An action of the policy that does not exist there is masked.
        """
        return masks[:, self.columns] & (self.columns != ABSENT)

    def in_source_columns(self, probabilities: Floats) -> Floats:
        """Reorder the policy's (n, A) probabilities to follow ``self.source.actions``.

        Those are the actions of the model, environment or log that the policy is used in. The
        probabilities of all other actions are dropped.
        """
        present = self.columns != ABSENT
        table = np.zeros((len(probabilities), len(self.source.actions)))
        np.add.at(table.T, self.columns[present], probabilities[:, present].T)
        return table

    def own_columns(self, name: str) -> Ints:
        """For each action in ``self.source.actions``, return its index among the policy's actions.

        The result reorders the columns of an (S, A) table that was written for the policy, so that
        the table fits the model, environment or log that the policy is used in.

        ``name`` names the table that is being reordered, for the error message.
        """
        present = np.flatnonzero(self.columns != ABSENT)
        counts = np.bincount(self.columns[present], minlength=len(self.source.actions))
        if (counts != 1).any():
            action = self.source.actions[int((counts != 1).argmax())]
            raise ValueError(f"{name} was given for other actions, and has no entry for {action!r}")
        return present[np.argsort(self.columns[present])]

    def own_rows(self, name: str) -> Ints:
        """For each state in ``self.source.states``, return its index among the policy's states.

        The result reorders the rows of an (S, A) table that was written for the policy, so that the
        table fits the model, environment or log that the policy is used in.

        ``name`` names the table that is being reordered, for the error message.
        """
        if self.source.open:
            raise ValueError(
                f"{name} has a row for each state, but the source has no finite list of states; "
                "give one row for all states, or a function of the observation"
            )
        rows = places_among(self.source.states, self.own.states)
        if (rows == ABSENT).any():
            state = self.source.states[int(rows.argmin())]
            raise ValueError(f"{name} was given for other states, and has no row for {state!r}")
        return rows

    @cached_property
    def _own_states(self) -> Lookup:
        return Lookup(self.own.states)

    def _position(self, shown: object) -> int:
        position = as_label(shown)
        if not (isinstance(position, int) and 0 <= position < len(self.source.states)):
            raise ValueError(
                f"the observation {shown!r:.100} is not the position of one of the "
                f"{len(self.source.states):,} states"
            )
        return position


def places_among(labels: Iterable[Any], among: Sequence[Hashable]) -> Ints:
    """Return the position of each of ``labels`` in ``among``, or ``ABSENT``."""
    lookup = Lookup(() if isinstance(among, Index) else among)

    def place(label: Hashable) -> int:
        with suppress(ValueError, SyntaxError):
            found = among.index(as_value(label)) if isinstance(among, Index) else lookup.find(label)
            return ABSENT if found is None else found
        return ABSENT

    return np.array(list(map(place, labels)), np.int64)


def action_columns(actions: Iterable[Any], source: Axes) -> Ints:
    """Return the index of each of ``actions`` in ``source.actions``, or ``ABSENT``.

    ``source`` lists the states and actions of a model, an environment or a log. If a log's numeric
    actions were grouped into bins, a number gets the index of its bin. A number outside the range
    of the logged actions is ``ABSENT``.
    """
    labels = list(map(as_label, actions))
    distinct = list(dict.fromkeys(labels))
    columns = places_among(distinct, source.actions)
    if source.action_edges is not None:
        least, *edges, greatest = source.action_edges
        bins = np.searchsorted(edges, np.array(source.actions, float), "right").tolist()
        column_of_bin = {each: column for column, each in enumerate(bins)}
        for i, label in enumerate(distinct):
            if is_number(label):
                amount = float(str(label))
                own_bin = int(np.searchsorted(edges, amount, "right"))
                logged = least <= amount <= greatest
                columns[i] = column_of_bin.get(own_bin, ABSENT) if logged else ABSENT
    column_of = dict(zip(distinct, columns.tolist(), strict=True))
    return np.array([column_of[label] for label in labels], np.int64)


def _in_same_terms(own: Axes, source: Axes) -> bool:
    namings = {own.naming, source.naming}
    if own is source or namings in ({Naming.VALUES}, {Naming.VALUES, Naming.POSITIONS}):
        return True
    return (
        own.naming is source.naming
        and _equal(own.actions, source.actions)
        and _equal(own.states, source.states)
    )


def _equal(one: Sequence[Hashable], other: Sequence[Hashable]) -> bool:
    return one is other or (len(one) == len(other) and list(one) == list(other))


def _with_positions_as_labels(own: Axes, source: Axes) -> tuple[Axes, Axes]:
    """Relabel the axes to match by position, if either of them has only indices as its labels.

    ``own`` lists the policy's states and actions, and ``source`` lists those of the environment
    that the policy is used in.

    The labels are only indices (0, 1, 2 and so on) in a model that was given no labels, and in a
    log of the observations and actions of a ``TabularEnv``.
    """
    if own.naming is Naming.VALUES:
        return own, source
    if _by_position(own.actions, source.actions, own.naming):
        source = replace(source, actions=range(len(source.actions)))
        # The policy has no complete list of states to compare with the environment's labels. Its
        # actions are positions in the environment's list, so its states are assumed to be positions
        # too.
        if own.open:
            source = replace(source, states=range(len(source.states)))
    if _by_position(own.states, source.states, own.naming):
        source = replace(source, states=range(len(source.states)))
    if own.naming is Naming.POSITIONS:
        if _by_position(source.actions, own.actions, source.naming):
            own = replace(own, actions=source.actions)
        if _by_position(source.states, own.states, source.naming):
            own = replace(own, states=source.states)
    return own, source


def _by_position(labels: Sequence[Hashable], others: Sequence[Hashable], naming: Naming) -> bool:
    """Whether ``labels`` should be read as indices into ``others``, and not as its entries.

    That is considered only if ``labels`` come from a log, or are exactly the indices of ``others``
    in order. They are then read as indices if more of them are valid indices than are entries of
    ``others``.
    """
    positions = range(len(others))
    if _equal(labels, others) or not (naming is Naming.LOGGED or _equal(labels, positions)):
        return False
    as_positions = np.sum(places_among(labels, positions) != ABSENT)
    return bool(as_positions > np.sum(places_among(labels, others) != ABSENT))
