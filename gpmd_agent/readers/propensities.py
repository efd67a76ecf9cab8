"""A log's column of the chances with which its actions were taken."""

from warnings import warn

import numpy as np
from scipy import sparse
from scipy.special import ndtr, stdtrit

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

    def finish(
        self, rows: Ints, action: Ints, cluster: Ints | None, weight: Floats | None
    ) -> Floats | None:
        """The chances in those ``rows``, checked against how often their actions were taken."""
        if self._pieces is None:
            return None
        chances = np.minimum(np.concatenate(self._pieces)[rows], 1.0)
        misfit = _misfit(chances, action, cluster, weight)
        if not misfit.any():
            return chances
        treated = (0, 1) if action.max() == 1 and chances.max() < 1 else ()
        readings = [np.where(action == each, chances, 1 - chances) for each in treated]
        for own in sorted(readings, key=lambda x: -np.average(np.log(x), weights=weight)):
            if not _misfit(own, action, cluster, weight).any():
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


def _misfit(chances: Floats, action: Ints, cluster: Ints | None, weight: Floats | None) -> Floats:
    """Whether the importance weights average significantly over 1 (+1) or under 1 (−1).

    There is one entry for always taking each action, and a last one for the uniform policy. The
    standard errors are cluster-robust, since a whole cluster may have been given one action.
    """
    unit = np.arange(len(action)) if cluster is None or not cluster.any() else cluster
    units = int(unit.max()) + 1
    actions = int(action.max()) + 1
    shares = np.full(len(action), 1 / len(action)) if weight is None else weight / weight.sum()
    sizes = np.bincount(unit, shares)
    by_action = sparse.csr_array((shares / chances, (unit, action)), (units, actions))
    sums = sparse.hstack([by_action, sparse.csr_array(by_action.sum(axis=1)[:, None] / actions)])
    mean = sums.sum(axis=0)
    # This is the sum over the units of (sum − size·mean)², expanded so that it stays sparse.
    variance = sums.power(2).sum(axis=0) - 2 * mean * (sums.T @ sizes) + mean**2 * (sizes @ sizes)
    errors = stdtrit(max(units - 1, 1), ndtr(_ERRORS)) * np.sqrt(np.maximum(variance, 0.0))
    return np.sign(mean - 1) * (np.abs(mean - 1) > _ROUNDING + errors)
