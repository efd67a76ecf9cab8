"""What all commands share: collected warnings, one-line errors, exit statuses and printing."""

import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, redirect_stdout
from types import TracebackType

import gymnasium as gym
import typer

from gpmd_agent.policies.errors import BudgetError
from gpmd_envs.files.writing import strict_json

# The exit status after bad input.
MISTAKE = 2
# The exit status if no policy was found that keeps the budgets.
OVER_BUDGET = 3
# The exit status after Ctrl-C, by the shells' convention of 128 + SIGINT.
INTERRUPTED = 130
_MISTAKES = (ValueError, OSError, MemoryError, ImportError, gym.error.Error)


class Session:
    """The context in which a command runs.

    Inside the context, warnings are collected in ``notes``, and only ``show`` writes to standard
    output. When the context exits, an error that bad input caused becomes a one-line message and an
    exit status.
    """

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self._stdout = sys.stdout
        self.notes: list[str] = []

    def __enter__(self) -> "Session":
        self._stack = ExitStack()
        # Anything that an environment prints goes to stderr, so that stdout has only the summary.
        self._stack.enter_context(redirect_stdout(sys.stderr))
        self._stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: self.note(str(message))
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._stack.close()
        if isinstance(error, _MISTAKES):
            message = str(error)
            if isinstance(error, OSError) and error.filename:
                message = f"{error.filename}: {error.strerror}"
            print(f"error: {message}", file=sys.stderr)
            raise typer.Exit(OVER_BUDGET if isinstance(error, BudgetError) else MISTAKE)
        if isinstance(error, KeyboardInterrupt):
            raise typer.Exit(INTERRUPTED)

    def note(self, text: str) -> None:
        text = re.sub(r"\x1b\[\d+m|WARN: ", "", text)  # Gymnasium colours its warnings.
        if text not in self.notes:
            self.notes.append(text)

    def show(self, summary: Mapping[str, object], lines: Sequence[tuple[str, str]]) -> None:
        lines = [*lines, *(("note", note) for note in self.notes)]
        width = max(len(name) for name, _ in lines)
        text = "\n".join(f"{name:<{width}}  {value}" for name, value in lines)
        encoding = self._stdout.encoding or "utf-8"
        shown = (
            strict_json(summary)
            if self.as_json
            else text.encode(encoding, "replace").decode(encoding)
        )
        print(shown, file=self._stdout)
