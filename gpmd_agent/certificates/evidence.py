"""What samples show of a model, in the form that the certificate takes."""

from typing import NamedTuple

from gpmd_envs.numerics.arrays import Floats, Ints


class Assumptions(NamedTuple):
    """What is known or assumed, besides the samples."""

    reward_range: tuple[float, float] | None  # Holds for every step; None if unknown.
    log_states: float  # The logarithm of the number of states that could exist.
    confidence: float
    return_range: tuple[float, float] | None = None  # Holds for an episode's discounted return.
    at_endings: bool | None = None  # Rewards come only with endings. None: as seen so far.
    unvisited_penalty: tuple[float, float] | None = None  # The range of h in states without a row.
    known_start: bool = False  # The start distribution is known, not sampled.
    caveat: str = ""  # Any further condition, in words.


class Evidence(NamedTuple):
    """Counts of outcomes, laid out like ``Dynamics``. Outcomes never drawn are ignored."""

    indptr: Ints
    targets: Ints
    counts: Ints
    # (S, A) The steps that can bring a reward, and their rewards' mean and mean squared deviation.
    reward_count: Floats
    reward_mean: Floats
    reward_variance: Floats
    starts: Floats  # (S,) how often each state began an episode, or else the known distribution.
    known: Assumptions
