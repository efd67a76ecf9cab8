"""The statement that every entry point makes about its policy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpmd_envs.numerics.arrays import State


class _Estimated:
    __slots__ = ("_likely",)  # Kept apart from the fields, since it is worked out when first read.
    _likely: float | Callable[[], float]


@dataclass(frozen=True)
class Certificate(_Estimated):
    """V*_τ − V^π_τ from the start distribution is at most ``gap``, with probability ``confidence``.

    The gap is in reward units, and infinite where the data prove nothing. ``basis`` says in words
    what it rests on, or what is missing.
    """

    gap: float
    confidence: float
    basis: str

    @property
    def likely_gap(self) -> float:
        """An estimate, not a proof: the gap that is exceeded about one time in twenty.

        With a known model it is ``gap``.
        """
        likely = getattr(self, "_likely", self.gap)
        if callable(likely):
            likely = likely()
            with_likely_gap(self, likely)
        return min(likely, self.gap)

    def __reduce__(self) -> tuple[Any, ...]:
        return restored_certificate, (described_certificate(self),)


def with_likely_gap(certificate: Certificate, likely: float | Callable[[], float]) -> Certificate:
    object.__setattr__(certificate, "_likely", likely)
    return certificate


def described_certificate(certificate: Certificate) -> State:
    return {**vars(certificate), "likely_gap": certificate.likely_gap}


def restored_certificate(state: State) -> Certificate:
    proof = Certificate(state["gap"], state["confidence"], state["basis"])
    return with_likely_gap(proof, state["likely_gap"])
