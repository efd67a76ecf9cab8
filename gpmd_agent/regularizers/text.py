"""Regularizers written as text, for command lines and stored settings."""

import ast
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import add
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from gpmd_agent.regularizers.base import BuiltIn, Regularizer

_Built = TypeVar("_Built")


def parse(text: str, caps: ArrayLike | None = None) -> Regularizer:
    """Make a regularizer from text in the command's syntax.

    Args:
        text: Terms that are joined by ``+``. Each term is a name, with an optional weight before it
            and optional arguments after it. Examples are ``"tsallis:q=2"`` and ``"0.1*entropy +
            bounds:lower=0.01,upper=0.5"``.
        caps: The caps on the probabilities, for a ``logbarrier`` or ``bounds`` that is written
            without arguments.

    Returns:
        The weighted sum of the terms.

    Raises:
        ValueError: If a name is unknown, a weight or an argument is invalid, or a term needs
            ``caps`` and none are given.
    """
    return reduce(add, (_term(term, caps) for term in re.split(r"(?<!\d[eE])\+", text)))


def built(kind: type[_Built], arguments: str) -> _Built:
    """Call ``kind`` with ``arguments``, which are written as ``key=value,key=value``."""
    try:
        return kind(**assignments(re.split(r",(?=\s*\w+=)", arguments) if arguments else []))
    except TypeError as error:
        raise ValueError(f"cannot make {kind.__name__} from {arguments!r}: {error}") from None


def assignments(texts: Sequence[str]) -> dict[str, Any]:
    """Parse ``key=value`` texts. A value is read as JSON, a Python literal, or else plain text."""
    pairs = [text.partition("=") for text in texts]
    for key, equals, _ in pairs:
        if not equals:
            raise ValueError(f"expected key=value, got {key!r}")
    return {key.strip(): _value(value.strip()) for key, _, value in pairs}


def _term(text: str, caps: ArrayLike | None) -> Regularizer:
    weight, _, rest = text.rpartition("*")
    name, _, arguments = rest.strip().partition(":")
    kinds = {k.lower(): kind for k, kind in BuiltIn.by_name.items() if k not in ("Sum", "Shield")}
    name = re.sub("[-_]", "", name.lower())
    kind: Any = kinds.get(name)
    if kind is None:
        raise ValueError(
            f"unknown regularizer {rest.strip()!r}; choose from {', '.join(sorted(kinds))}"
        )
    if arguments or name not in ("logbarrier", "bounds"):
        regularizer = built(kind, arguments)
    elif caps is None:
        raise ValueError(
            f"{name} needs caps, and the environment defines none; try logbarrier:caps=0.5, "
            "bounds:upper=0.5 or a rules file"
        )
    else:
        regularizer = kind(caps) if name == "logbarrier" else kind(upper=caps)
    return float(weight) * regularizer if weight else regularizer


def _value(text: str) -> Any:
    for read in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError):
            return read(text)
    return text
