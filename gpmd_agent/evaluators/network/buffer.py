"""The latest steps, each with the return of the few that followed it."""

from typing import Any

import numpy as np

from gpmd_agent.oracle.form import Form
from gpmd_envs.numerics.arrays import Floats, State

_MOST_BYTES = 1e9


class Buffer:
    """A ring of records. The rules at the last observation are kept, so none is asked again."""

    def __init__(self, size: int, width: int, actions: int, tables: int, costs: int) -> None:
        record = np.dtype(
            [
                ("inputs", np.float32, (2, width)),  # The first and the last, less the origin.
                ("action", np.int64),
                ("paid", float, (1 + costs,)),  # The return net of penalties, and each cost's sum.
                ("discount", float),  # Of the last observation's value.
                ("rules", float, (tables, actions)),
            ]
        )
        self.records = np.zeros(max(1, min(size, int(_MOST_BYTES / record.itemsize))), record)
        self.origin: Any = None  # An observation. Single precision then suffices at any offset.
        self.added = 0

    @property
    def held(self) -> Any:
        return self.records[: self.added]

    def add(
        self, first: Floats, action: int, paid: Any, discount: float, last: Floats, rules: Floats
    ) -> None:
        self.origin = first.astype(float) if self.origin is None else self.origin
        inputs = first - self.origin, last - self.origin
        self.records[self.added % len(self.records)] = inputs, action, paid, discount, rules
        self.added += 1

    def state(self) -> State:
        return {"held": self.held, "origin": self.origin, "added": self.added}

    def restore(self, state: State) -> None:
        held = state["held"][-len(self.records) :]
        self.records[: len(held)], self.origin = held, state["origin"]
        self.added = state["added"] if len(state["held"]) == len(self.records) else len(held)


def as_rows(form: Form) -> Floats:
    """One state's rules as (tables, A)."""
    return np.concatenate([form.cost, form.lower, form.upper, form.caps[:, 0]])


def as_form(rules: Floats, like: Form) -> Form:
    tables = np.ascontiguousarray(rules.transpose(1, 0, 2))
    return like._replace(cost=tables[0], lower=tables[1], upper=tables[2], caps=tables[3:])
