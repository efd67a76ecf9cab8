"""Regularizers as plain data. A user's own regularizer is code, so only its name is saved."""

from typing import NoReturn

from gpmd_agent.regularizers.avoid import Shield
from gpmd_agent.regularizers.base import BuiltIn, Regularizer, Sum, functions_in
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.numerics.arrays import Floats, Ints, State


class _AbsentRegularizer(Regularizer):
    """A placeholder for a user's regularizer or rule function, whose code a saved file lacks."""

    def __init__(self, name: str, by_observation: bool, penalizes: bool) -> None:
        self.name = name
        self.by_observation = by_observation
        self._penalizes = penalizes

    @property
    def has_penalty(self) -> bool:
        return self._penalizes

    def _terms(self, axes: Axes) -> Terms:
        return Terms() if self.by_observation else super()._terms(axes)

    def value(self, p: Floats, states: Ints) -> NoReturn:
        raise ValueError(
            f"this agent uses your own regularizer {self.name}, and a saved file holds no code; "
            f"load it with GPMD.load(path, env, regularizer={self.name}(...))"
        )

    subgradient = value

    def __repr__(self) -> str:
        return f"{self.name}()"


def require_rules(regularizer: Regularizer | None) -> None:
    """Raise ``ValueError`` if a rule is a function that was not given again after loading.

    Without the function, the actions that are allowed at an observation are unknown.
    """
    for _, part in regularizer.parts if regularizer else ():
        if isinstance(part, _AbsentRegularizer) and part.by_observation:
            raise ValueError(
                f"this agent obeys {part.name}(function), and a saved file holds no code; load it "
                f"with regularizer={part.name}(...)"
            )


def _class_name(part: Regularizer) -> str:
    return part.name if isinstance(part, _AbsentRegularizer) else type(part).__name__


def described_regularizer(regularizer: Regularizer | None) -> list[State]:
    def entry(part: Regularizer) -> State:
        by_observation = (
            part.by_observation
            if isinstance(part, _AbsentRegularizer)
            else bool(functions_in(part))
        )
        if (
            isinstance(part, BuiltIn)
            and type(part) in BuiltIn.by_name.values()
            and (not by_observation or isinstance(part, Shield))
        ):
            return {"name": type(part).__name__, "arguments": part.arguments}
        return {
            "name": _class_name(part),
            "arguments": None,
            "absent": (by_observation, part.has_penalty),
        }

    return [{"weight": w, **entry(part)} for w, part in (regularizer.parts if regularizer else ())]


def restored_regularizer(entries: list[State], own: Regularizer | None) -> Regularizer | None:
    supplied = (
        [
            part
            for (_, part), entry in zip(own.parts, described_regularizer(own), strict=True)
            if entry["arguments"] is None
        ]
        if own
        else []
    )
    wanted = [entry["name"] for entry in entries if entry["arguments"] is None]
    if own:
        names = list(map(_class_name, supplied))
        if wanted != names:
            raise ValueError(
                f"the agent was saved with the custom regularizers {wanted}, but regularizer= has "
                f"{names}; pass the same classes in the same order"
            )
    code = (e for e in entries if e["arguments"] is None)
    users = iter(supplied or [_AbsentRegularizer(e["name"], *e["absent"]) for e in code])
    parts = tuple(
        (
            e["weight"],
            next(users) if e["arguments"] is None else BuiltIn.by_name[e["name"]](**e["arguments"]),
        )
        for e in entries
    )
    if len(parts) == 1 and parts[0][0] == 1:
        return parts[0][1]
    return Sum(parts) if parts else None
