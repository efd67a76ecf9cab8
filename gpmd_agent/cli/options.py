"""Flags that several commands share."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Inputs:
    """Where the problem and its rules come from."""

    source: str
    env_kwarg: list[str] | None = None
    outcome: str | None = None
    regularizer: list[str] | None = None
    rules: Path | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: list[str] | None = None
    budget: list[str] | None = None
    avoid: list[str] | None = None
    avoid_model: str | None = None
    rewards: str | None = None  # rewards, initial and reference are the paths of matrix files.
    initial: str | None = None
    reference: str | None = None
    baseline: str | None = None  # The path of a run, or MODULE:FUNCTION.

    def paths(self) -> list[Path]:
        """Return every path that these flags may name. Some of the paths may not exist."""
        names = [self.source, self.rules, self.avoid_model, self.rewards, self.initial]
        names += [self.reference, *(text.partition("=")[0] for text in self.budget or ())]
        code = self.source, self.baseline or "", *(self.regularizer or ())
        names += [text.rpartition(":")[0] for text in code]
        if self.baseline:
            names += [self.baseline, *map(str, Path(self.baseline).glob("*.zip"))]
        return [Path(name) for name in names if name]


@dataclass(frozen=True)
class LogFlags:
    """How to read a log."""

    column: list[str]
    bins: list[str]
    ends: bool | None
    dayfirst: bool | None
    bandit: bool = False
    network: bool | None = None
    missing: str = "error"


@dataclass(frozen=True)
class Output:
    folder: Path | None
    overwrite: bool
