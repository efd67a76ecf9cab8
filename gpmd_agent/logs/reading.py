"""How a log is to be read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpmd_agent.readers.log_table import Log, read_log
from gpmd_envs.checks import one_of
from gpmd_envs.files.table import Reading


@dataclass(frozen=True)
class LogReading:
    """The arguments of ``fit`` that have these names."""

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
        """The part that applies to any table."""
        return Reading(self.encoding, self.decimal, self.sheet)

    @property
    def asks_for_a_log(self) -> bool:
        """Whether something is set that only a log can have."""
        given = self.columns or self.bins or self.ends or self.bandit or self.missing != "error"
        return bool(given) or self.dayfirst is not None

    def read(self, source: object, costs: Sequence[str], bin_states: bool = True) -> Log:
        """Read and check a log.

        Args:
            source: Anything that ``fit`` takes.
            costs: The headings of the columns that hold costs.
            bin_states: False leaves the states raw, since their bins belong to one fit's table.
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
