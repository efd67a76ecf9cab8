"""Q as a table, with a row for each of a problem's states."""

from dataclasses import dataclass

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.qfunctions.base import QFunction
from gpmd_envs.numerics.arrays import Floats, Ints, State, padded


@dataclass(frozen=True, eq=False)
class TableQ(QFunction):
    """An (S, A) table of Q. A state that was first visited after the table was made has Q = 0."""

    values: Floats

    def __call__(self, inputs: Ints) -> Floats:
        return padded(self.values, max(len(self.values), int(inputs.max(initial=0)) + 1))[inputs]

    def mixed(self, other: "TableQ", share: float) -> "TableQ":
        return TableQ((1 - share) * padded(self.values, len(other.values)) + share * other.values)

    def policy(
        self,
        problem: TabularProblem,
        temperature: float,
        tolerance: float,
        choice: Choice | None = None,
    ) -> TablePolicy:
        if choice is None:
            q = padded(self.values, problem.oracle.shape[0])
            choice = problem.oracle.maximize(q, temperature, tolerance)
        return TablePolicy(problem, choice, self.values)

    def state(self) -> State:
        return {"values": self.values}

    def restored(self, state: State) -> "TableQ":
        return TableQ(state["values"])

    @property
    def table(self) -> Floats:
        return self.values
