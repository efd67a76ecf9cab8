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
    caveat: str = ""  # Any further assumption, as text that is appended to ``Certificate.basis``.


class Evidence(NamedTuple):
    """The sampled transitions, as counts in the sparse layout of ``Dynamics``.

    An outcome with a count of zero is ignored.
    """

    indptr: Ints
    targets: Ints
    counts: Ints
    # Each is (S, A): the number of sampled rewards, their mean, and their mean squared deviation.
    # If ``known.at_endings`` says that only an episode's last step has a reward, only the steps
    # that ended an episode are counted. Otherwise all steps are counted.
    reward_count: Floats
    reward_mean: Floats
    reward_variance: Floats
    # (S,) How often each state began an episode. If ``known.known_start`` is true, this is the
    # start distribution itself.
    starts: Floats
    known: Assumptions
