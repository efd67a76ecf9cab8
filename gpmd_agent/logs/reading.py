"""How a log is to be read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpmd_agent.readers.log_table import Log, read_log
from gpmd_envs.checks import one_of
from gpmd_envs.files.table import Reading


@dataclass(frozen=True)
class LogReading:
    """The options for reading a log. Each field is the argument of ``fit`` with the same name."""

    columns: Mapping[str, Any] | None = None
    bins: Mapping[Any, int | Sequence[float]] | None = None
    ends: bool | None = None
    dayfirst: bool | None = None
    bandit: bool = False
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: str = "error"

    def __post_init__(self) -> None:
        one_of("missing", self.missing, ["error", "weight", "drop", "zero"])

    @property
    def of_file(self) -> Reading:
        """The options that apply to any tabular file, whether or not it is a log."""
        return Reading(self.encoding, self.decimal, self.sheet)

    @property
    def asks_for_a_log(self) -> bool:
        """Whether an option is set that applies only to a log."""
        given = self.columns or self.bins or self.ends or self.bandit or self.missing != "error"
        return bool(given) or self.dayfirst is not None

    def read(self, source: object, costs: Sequence[str], bin_states: bool = True) -> Log:
        """Read and check a log.

        Args:
            source: The log, in any form that ``fit`` accepts.
            costs: The headings of the columns that hold costs.
            bin_states: Whether to apply ``bins`` to the states. Evaluation leaves the states raw,
                because their bins belong to the table of one particular fit.
        """
        if isinstance(source, Log):
            return source
        return read_log(
            source,
            self.of_file,
            self.columns,
            self.bins,
            None if self.ends is None else bool(self.ends),
            self.dayfirst,
            costs,
            bool(self.bandit),
            bin_states,
            self.missing,
        )
