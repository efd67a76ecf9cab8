"""An action that picks one of the observation's rows."""

from typing import Any

from gymnasium import spaces

CANDIDATES = "candidates"  # Their key in a ``Dict`` observation.


class Candidates(spaces.Discrete[Any]):
    """The choice of one of ``n`` jobs, vehicles or routes, each a row of features.

    The observation is a ``Box`` of shape (n, features), or a ``Dict`` with that under "candidates".
    A row that is masked is absent. One scorer serves all rows, so their order does not matter.
    """

    def __init__(self, n: int) -> None:
        super().__init__(n)

    def __repr__(self) -> str:
        return f"Candidates({self.n})"
