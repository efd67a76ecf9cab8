"""The sample statistics and the assumptions from which a certificate is computed."""

from typing import NamedTuple

from gpmd_envs.numerics.arrays import Floats, Ints


class Assumptions(NamedTuple):
    """What is known or assumed, besides the samples."""

    reward_range: tuple[float, float] | None  # The range of every reward, or None if unknown.
    log_states: float  # The logarithm of the number of states that could exist.
    confidence: float
    return_range: tuple[float, float] | None = None  # The range of an episode's discounted return.
    # Whether only the last step of an episode has a reward. None means that this is inferred from
    # the samples so far.
    at_endings: bool | None = None
    # The range of the penalty h in the states that were never visited.
    unvisited_penalty: tuple[float, float] | None = None
    known_start: bool = False  # The start distribution is known, not sampled.
    caveat: str = ""  # Any further condition, in words.


class Evidence(NamedTuple):
    """The sampled transitions, as counts in the sparse layout of ``Dynamics``.

    An outcome with a count of zero is ignored.
    """

    indptr: Ints
    targets: Ints
    counts: Ints
    # Each is (S, A): the number of steps that can bring a reward, the mean of their rewards, and
    # the mean squared deviation of their rewards.
    reward_count: Floats
    reward_mean: Floats
    reward_variance: Floats
    starts: Floats  # (S,) How often each state began an episode, or else the known distribution.
    known: Assumptions
