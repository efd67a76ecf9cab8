"""The statement that every entry point makes about its policy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """V*_τ − V^π_τ from the start distribution is at most ``gap``, with probability ``confidence``.

    The gap is in reward units, and infinite where the data prove nothing. ``basis`` says in words
    what it rests on, or what is missing.
    """

    gap: float
    confidence: float
    basis: str
