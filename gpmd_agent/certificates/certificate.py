"""The bound on suboptimality that every entry point reports for its policy."""

from collections.abc import Callable
from dataclasses import dataclass

from gpmd_envs.numerics.arrays import State


class _Estimated:
    # ``_likely`` holds ``likely_gap``, or a function that computes it on the first read. The value
    # changes then, so it cannot be a field of the frozen dataclass.
    __slots__ = ("_likely",)
    _likely: float | Callable[[], float]


@dataclass(frozen=True)
class Certificate(_Estimated):
    """A bound on how far a policy's regularized value is below the optimum.

    With probability ``confidence``, V*_τ − V^π_τ from the start distribution is at most ``gap``.

    Attributes:
        gap: The bound, in units of reward. It is infinite if the data prove nothing.
        confidence: The probability with which the bound holds.
        basis: A description of the assumptions behind the bound, or of what is missing for one.
    """

    gap: float
    confidence: float
    basis: str

    @property
    def likely_gap(self) -> float:
        """An estimated 95% upper bound on the true gap. Unlike ``gap``, it is not proven.

        With a known model, it equals ``gap``.
        """
        likely = getattr(self, "_likely", self.gap)
        if callable(likely):
            likely = likely()
            with_likely_gap(self, likely)
        return min(likely, self.gap)

    def __reduce__(self) -> tuple[Callable[[State], "Certificate"], tuple[State]]:
        return restored_certificate, (described_certificate(self),)


def with_likely_gap(certificate: Certificate, likely: float | Callable[[], float]) -> Certificate:
    object.__setattr__(certificate, "_likely", likely)
    return certificate


def described_certificate(certificate: Certificate) -> State:
    return {**vars(certificate), "likely_gap": certificate.likely_gap}


def restored_certificate(state: State) -> Certificate:
    proof = Certificate(state["gap"], state["confidence"], state["basis"])
    return with_likely_gap(proof, state["likely_gap"])
