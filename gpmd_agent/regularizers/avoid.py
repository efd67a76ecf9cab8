"""States that must never be entered. ``problems/shielding.py`` works out what that forbids."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from gpmd_agent.regularizers.base import BuiltIn, Regularizer
from gpmd_agent.regularizers.tables import Axes, ByObservation
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.files.canonical import Lookup, as_label
from gpmd_envs.numerics.arrays import Bools, Ints

_SHOWN = 8  # Steps of a path.


@dataclass(frozen=True, eq=False, repr=False)
class Avoid(BuiltIn):
    """A hard rule: these states are never entered. The literature calls it a shield.

    It forbids exactly the actions after which staying out can no longer be guaranteed, under the
    other hard rules. In a state from which that is already so, it forbids nothing.

    Args:
        states: Their labels, a flag for each state, or a function from a state's label to a flag.
        model: A ``TabularMDP``, a model file or an environment's id. Only its possible successors
            are read. By default it is the problem's own, where that is known.
    """

    states: Any
    model: Any = None
    has_penalty = False

    def _terms(self, axes: Axes) -> NoReturn:
        raise ValueError(
            "what Avoid forbids depends on the model and on the other rules, so it has no value of "
            "its own; pass it to solve, GPMD or fit"
        )

    def __repr__(self) -> str:
        return "Avoid(states)"


@dataclass(frozen=True, eq=False, repr=False)
class Shield(BuiltIn):
    """What ``Avoid`` comes to in one problem. It is plain data, and so is saved with a policy.

    Rows are the model's M states, and columns the problem's A actions.
    """

    labels: Sequence[Hashable]  # Of the model's states.
    actions: Sequence[Hashable]
    places: Ints | None  # The row of each of the problem's states, or −1. None if not listed.
    avoided: Bools  # (M,)
    forbidden: Bools  # (M, A)
    # (M, 2) In a state that cannot stay out, an action and a successor that lead on to an avoided
    # one. It is −1 elsewhere.
    path: Ints
    possible: Ints | None  # Sorted (row·A + action)·M + successor. None if the model is known.
    has_penalty = False

    @cached_property
    def functions(self) -> list[ByObservation]:
        if self.places is not None:
            return []
        return [ByObservation(self._forbidden_at, "mask", "true or false", np.isfinite)]

    @property
    def unsafe(self) -> Bools:
        """The states that are avoided, or from which one of those cannot be prevented."""
        return self.avoided | (self.path[:, 0] >= 0)

    def _terms(self, axes: Axes) -> Terms:
        if self.places is None:
            return Terms(upper=1.0 - axes.resolve("mask", self.functions[0], 0.0))
        table = self.forbidden[self.places] & (self.places >= 0)[:, None]
        return Terms(upper=1.0 - axes.resolve("mask", table, 0.0))

    def row_of(self, label: Hashable) -> int:
        row = self._lookup.find(label)
        if row is None:
            self.refuse_unknown(label)
        return row

    def refuse_unknown(self, label: Hashable) -> NoReturn:
        raise ValueError(
            f"Avoid's model has no state {as_label(label)!r:.100}, so it cannot tell what is safe "
            f"there; its states are such as {self.labels[0]!r}"
        )

    def check_start(self, row: int) -> None:
        if self.avoided[row]:
            raise ValueError(
                f"an episode can start in state {self.labels[row]!r}, which is to be avoided"
            )
        if self.path[row, 0] >= 0:
            raise ValueError(
                f"an episode can start in state {self.labels[row]!r}, from which no policy within "
                f"the rules is sure to stay out of the states to avoid. This cannot be prevented: "
                f"{self._path_from(row)}. Start elsewhere, or limit the chance with a Budget"
            )

    def check_steps(self, rows: Ints, actions: Ints, successors: Ints) -> None:
        """Refuse a transition that the model rules out."""
        assert self.possible is not None
        keys = (rows * len(self.actions) + actions) * len(self.labels) + successors
        known = self.possible.take(self.possible.searchsorted(keys), mode="clip") == keys
        if not known.all():
            i = int(known.argmin())
            raise ValueError(
                f"action {self.actions[actions[i]]!r} in state {self.labels[rows[i]]!r} led to "
                f"state {self.labels[successors[i]]!r}, which Avoid's model rules out, so nothing "
                "keeps the policy out of the states to avoid; correct the model"
            )

    def __repr__(self) -> str:
        return f"Avoid({np.count_nonzero(self.avoided):,} states)"

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.labels)

    def _forbidden_at(self, observation: object) -> Bools:
        return self.forbidden[self.row_of(observation)]

    def _path_from(self, row: int) -> str:
        steps = [repr(self.labels[row])]
        while not self.avoided[row]:
            action, row = self.path[row].tolist()
            steps.append(f"(action {self.actions[action]!r}) {self.labels[row]!r}")
        if len(steps) > _SHOWN + 1:
            steps[_SHOWN // 2 : -_SHOWN // 2] = ["..."]
        return " -> ".join(steps)


def shield_in(regularizer: Regularizer | None) -> Shield | None:
    parts = regularizer.parts if regularizer else ()
    return next((part for _, part in parts if isinstance(part, Shield)), None)
