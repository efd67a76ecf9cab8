"""What samples show of a model, in the form that the certificate takes."""

from typing import NamedTuple

from gpmd_envs.numerics.arrays import Floats, Ints


class Evidence(NamedTuple):
    """Counts of outcomes, laid out like ``Dynamics``. Outcomes never drawn are ignored."""

    indptr: Ints
    targets: Ints
    counts: Ints
    reward_mean: Floats  # (S, A)
    reward_variance: Floats  # (S, A), the mean squared deviation.
    reward_range: tuple[float, float] | None  # Assumed to hold for every step; None if unknown.
    starts: Floats  # (S,) how often each state began an episode, or else the known distribution.
    simulated: bool  # A simulator comes with its start distribution and its longest episode.
    log_states: float  # The logarithm of the number of states that could exist.
    unmet_penalty: tuple[float, float] | None  # The range of h in states without a row, if any.
    confidence: float
