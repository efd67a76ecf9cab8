"""States that must never be entered. ``problems/shielding.py`` finds the actions to forbid."""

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

_SHOWN = 8  # The most steps of a path that an error message shows.


@dataclass(frozen=True, eq=False, repr=False)
class Avoid(BuiltIn):
    """A hard rule that the given states are never entered. The literature calls it a shield.

    The rule forbids an action exactly if, after that action, no policy that obeys the other hard
    rules can be sure to avoid the given states. In a state from which avoiding them already cannot
    be guaranteed, the rule forbids nothing.

    The arguments are checked when the rule is passed to ``solve``, ``GPMD`` or ``fit``.

    Args:
        states: The states to avoid: their labels, a flag for each state of the model, or a function
            from a state's label to a flag.
        model: A ``TabularMDP``, a model file or an environment's id. Only the possible successors
            of each action are read from the model. The default is the problem's own model, if that
            is known.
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
    """The actions that ``Avoid`` forbids in one problem, as plain data that is saved with a policy.

    The arrays have a row for each of the M states in ``Avoid``'s model, which may differ from the
    states of the problem being solved. ``forbidden`` has a column for each of the A actions.
    """

    labels: Sequence[Hashable]  # The labels of the model's states.
    actions: Sequence[Hashable]
    # For each state of the problem, its index among the model's states, or −1 if the model lacks
    # it. This array is None if the problem's states cannot be enumerated. Each observation is then
    # looked up in ``labels``.
    places: Ints | None
    avoided: Bools  # (M,)
    forbidden: Bools  # (M, A)
    # (M, 2) For a state from which entering an avoided state cannot be prevented: an action and a
    # successor that lead towards an avoided state. Both are −1 for every other state.
    path: Ints
    # The transitions that the model allows, encoded as (state·A + action)·M + next state and
    # sorted. Real steps are checked against them. This array is None if the shield was made from
    # the problem's own model, because no step can then contradict the model.
    possible: Ints | None
    has_penalty = False

    @cached_property
    def functions(self) -> list[ByObservation]:
        if self.places is not None:
            return []
        return [ByObservation(self._forbidden_at, "mask", "true or false", np.isfinite)]

    @property
    def unsafe(self) -> Bools:
        """(M,) Flags the avoided states, and the states from which no policy surely avoids them."""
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
            f"there; its states look like {self.labels[0]!r}"
        )

    def check_start(self, row: int) -> None:
        if self.avoided[row]:
            raise ValueError(
                f"an episode can start in state {self.labels[row]!r}, which is to be avoided; "
                "change the start states, or remove that state from Avoid"
            )
        if self.path[row, 0] >= 0:
            raise ValueError(
                f"an episode can start in state {self.labels[row]!r}, from which no policy within "
                f"the rules is sure to stay out of the states to avoid. This cannot be prevented: "
                f"{self._path_from(row)}. Start elsewhere, or limit the chance with a Budget"
            )

    def check_steps(self, rows: Ints, actions: Ints, successors: Ints) -> None:
        """Raise ``ValueError`` if an observed transition is impossible in ``Avoid``'s model.

        ``rows`` and ``successors`` are the model's indices of each step's state and next state.
        """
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
