"""An action space for choosing among candidates that the observation describes, one in each row."""

from typing import Any

from gymnasium import spaces

CANDIDATES = "candidates"  # The key of the candidates' rows in a ``Dict`` observation.


class Candidates(spaces.Discrete[Any]):
    """An action space for choosing one of ``n`` candidates, such as jobs, vehicles or routes.

    Each candidate is described by a row of features. The observation is a ``Box`` of shape (n,
    features), or a ``Dict`` that has such a ``Box`` under the key "candidates". A row whose action
    is masked counts as absent. The same network scores every row, so the order of the rows does not
    matter.

    Args:
        n: The number of rows in an observation, which is the largest number of candidates.
    """

    def __init__(self, n: int) -> None:
        super().__init__(n)

    def __repr__(self) -> str:
        return f"Candidates({self.n})"
