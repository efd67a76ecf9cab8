"""Reads and checks a log's propensities: the probabilities with which its actions were taken."""

from warnings import warn

import numpy as np
from scipy import sparse
from scipy.special import ndtr, stdtrit

from gpmd_agent.readers.row_errors import RowErrors
from gpmd_envs.files.rows import TableRows
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.warnings import ReadingWarning

# The mean of the importance weights may differ from 1 by this many standard errors.
_ERRORS = 5.0
# An extra tolerance on the mean of the importance weights, since propensities are often rounded.
_ROUNDING = 0.05
_OR_NONE = "if the column does not hold propensities, use --column propensity= (None in columns=)"


class Propensities:
    """Collects the propensity column, chunk by chunk.

    A faulty column raises an error and is never silently dropped, because the propensities may be
    the only way to correct for confounding.
    """

    def __init__(self, rows: TableRows, named: bool, errors: RowErrors) -> None:
        self._heading = next(iter(rows.parts.get("propensity", ())), None)
        self._named = named
        self._errors = errors
        self._pieces: list[Floats] = []

    def add(self, rows: TableRows) -> None:
        if "propensity" in rows.parts:
            try:
                self._pieces.append(rows.numbers_or_missing("propensity"))
            except ValueError as error:
                raise ValueError(
                    f"{error}; correct the column {self._heading!r}, or {_OR_NONE}"
                ) from None

    def finish(
        self, rows: Ints, action: Ints, cluster: Ints | None, weight: Floats | None
    ) -> Floats | None:
        """Return the propensities of the given ``rows``, or None if the log has none.

        The propensities are checked against how often the actions were taken. With two actions, the
        column may instead hold the probability of the same action in every row, such as the chance
        of treatment. It is then converted to the probability of the action that each row took.
        """
        if not self._pieces:
            return None
        chances = np.concatenate(self._pieces)[rows]
        if np.isnan(chances).all() and not self._named:
            return None
        self._require_probabilities(chances, rows)
        chances = np.minimum(chances, 1.0)
        misfit = _misfit(chances, action, cluster, weight)
        treated = (0, 1) if action.max() == 1 and chances.max() < 1 else ()
        if not misfit.any() and (not treated or _is_calibrated(chances, cluster, weight)):
            return chances
        readings = [np.where(action == each, chances, 1 - chances) for each in treated]
        for own in sorted(readings, key=lambda x: -np.average(np.log(x), weights=weight)):
            fits = not _misfit(own, action, cluster, weight).any()
            if fits and (misfit.any() or _is_calibrated(own, cluster, weight)):
                warn(
                    f"{self._heading!r} is taken to be the chance of the same one of the two "
                    "actions in every row, since that fits how often they were taken",
                    ReadingWarning,
                    stacklevel=4,
                )
                return own
        # Importance weights with a mean below 1 are no error. They arise with correct propensities
        # whenever the logging policy gives some action a probability of zero in some states.
        if misfit.max() <= 0:
            return chances
        raise ValueError(
            f"the propensities in {self._heading!r} do not fit how often the actions were taken; "
            f"each must be the chance of the action in its own row, and {_OR_NONE}"
        )

    def _require_probabilities(self, chances: Floats, rows: Ints) -> None:
        bad = np.flatnonzero(~((chances > 0) & (chances <= 1 + 1e-6)))
        if len(bad):
            first = bad[rows[bad].argmin()]
            found = chances[first]
            cause = "is empty" if np.isnan(found) else f"{found:g} is not above 0 and at most 1"
            raise self._errors.at(
                rows[first],
                f"propensity {cause}. The column {self._heading!r} has {len(bad):,} cell(s) that "
                f"cannot be used; correct them or leave their rows out, or {_OR_NONE}",
            )


def _is_calibrated(chances: Floats, cluster: Ints | None, weight: Floats | None) -> bool:
    """Whether the likelier of two actions was taken as often as ``chances`` predicts.

    If each p in ``chances`` is the probability of the action that its row took, (1 − p)(p − ½) has
    a mean of zero. The column might instead hold the probability of the same action in every row.
    Where the probabilities are near ½, this test tells the two cases apart, and ``_misfit`` cannot.
    """
    terms = (1 - chances) * (chances - 0.5) * (1.0 if weight is None else weight)
    sums = terms if cluster is None else np.bincount(cluster, terms)
    return bool(abs(sums.sum()) <= _ERRORS * np.linalg.norm(sums))


def _misfit(chances: Floats, action: Ints, cluster: Ints | None, weight: Floats | None) -> Floats:
    """Test whether the importance weights of some simple policies have a mean of 1.

    The result has one entry for each policy that always takes one action, and a last entry for the
    uniform policy. An entry is +1 if the mean is significantly above 1, −1 if it is significantly
    below 1, and otherwise 0. The standard errors are cluster-robust, since a whole cluster may have
    been given one action.
    """
    unit = np.arange(len(action)) if cluster is None or not cluster.any() else cluster
    units = int(unit.max()) + 1
    actions = int(action.max()) + 1
    shares = np.full(len(action), 1 / len(action)) if weight is None else weight / weight.sum()
    sizes = np.bincount(unit, shares)
    by_action = sparse.csr_array((shares / chances, (unit, action)), (units, actions))
    sums = sparse.hstack([by_action, sparse.csr_array(by_action.sum(axis=1)[:, None] / actions)])
    mean = sums.sum(axis=0)
    # A unit is a cluster, or a single row if there are no clusters. The variance is the sum over
    # the units of (sum − size·mean)². The square is expanded so that ``sums`` stays sparse.
    variance = sums.power(2).sum(axis=0) - 2 * mean * (sums.T @ sizes) + mean**2 * (sizes @ sizes)
    errors = stdtrit(max(units - 1, 1), ndtr(_ERRORS)) * np.sqrt(np.maximum(variance, 0.0))
    return np.sign(mean - 1) * (np.abs(mean - 1) > _ROUNDING + errors)
