"""A log's column of the chances with which its actions were taken."""

from warnings import warn

import numpy as np

from gpmd_envs.files.rows import TableRows
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.warnings import ReadingWarning

# The standard errors by which a mean of importance weights may differ from 1.
_ERRORS = 5.0
# It may differ by this much more, since propensities are often rounded.
_ROUNDING = 0.05


class Propensities:
    """Gathers it. One that was only recognized by its heading is dropped if it cannot be right."""

    def __init__(self, rows: TableRows, named: bool) -> None:
        self._heading = next(iter(rows.parts.get("propensity", ())), None)
        self._named = named
        self._pieces: list[Floats] | None = [] if "propensity" in rows.parts else None

    def add(self, rows: TableRows) -> None:
        if self._pieces is None:
            return
        try:
            chances = rows.numbers("propensity")
            self._pieces.append(chances)
            bad = (chances <= 0) | (chances > 1 + 1e-6)
            if bad.any():
                found = chances[bad.argmax()]
                raise rows.error(bad.argmax(), f"propensity {found:g} is not above 0 and at most 1")
        except ValueError as error:
            self._refuse(error)

    def finish(self, rows: Ints, action: Ints) -> Floats | None:
        """The chances in those ``rows``, checked against their actions."""
        if self._pieces is None:
            return None
        chances = np.minimum(np.concatenate(self._pieces)[rows], 1.0)
        misfit = _misfit(chances, action)
        if not misfit.any():
            return chances
        for treated in (0, 1) if action.max() == 1 and chances.max() < 1 else ():
            own = np.where(action == treated, chances, 1 - chances)
            if not _misfit(own, action).any():
                warn(
                    f"{self._heading!r} is taken to be the chance of the same one of the two "
                    "actions in every row, since that fits how often they were taken",
                    ReadingWarning,
                    stacklevel=4,
                )
                return own
        if misfit.max() <= 0:  # Some action has no chance in some states.
            return chances
        cause = f"the propensities in {self._heading!r} do not fit how often the actions were taken"
        self._refuse(ValueError(f"{cause}; each must be the chance of the action in its own row"))
        return None

    def _refuse(self, error: ValueError) -> None:
        if self._named:
            raise error
        warn(f"{error}, so that column is ignored", ReadingWarning, stacklevel=5)
        self._pieces = None


def _misfit(chances: Floats, action: Ints) -> Floats:
    """For each action, whether 1/chance where it is taken averages over 1 (+1), or under (−1)."""
    mean, square = (np.bincount(action, chances**-k) / len(action) for k in (1.0, 2.0))
    error = np.sqrt(np.maximum(square - mean**2, 0.0) / len(action))
    return np.sign(mean - 1) * (np.abs(mean - 1) > _ROUNDING + _ERRORS * error)
