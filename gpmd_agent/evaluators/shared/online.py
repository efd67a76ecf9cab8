"""The settings of the evaluators that count steps in an environment."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from gpmd_agent.evaluators.shared.base import Evaluator
from gpmd_envs.checks import checked_number, checked_range, require_count


@dataclass(frozen=True)
class Online(Evaluator):
    """The settings that ``Replay`` and ``Trajectory`` share.

    Args:
        reward_range: The lowest and the highest possible reward of a step, for the certificate. By
            default the certificate uses the range seen so far, once every action has been tried in
            every visited state.
        return_range: The lowest and the highest discounted return of an episode, if you know them.
        confidence: The confidence level of the certificate, and of the bounds on budgets' costs.
        max_states: Learning stops with an error if it visits more states than this.

    Raises:
        ValueError: If ``confidence`` is not strictly between 0 and 1, ``max_states`` is not a
            positive whole number, or a range is invalid.
    """

    _: KW_ONLY
    reward_range: tuple[float, float] | None = None
    return_range: tuple[float, float] | None = None
    confidence: float = 0.95
    max_states: int = 1_000_000
    needs_model = False

    def __post_init__(self) -> None:
        check_assumptions(self)


def check_assumptions(settings: Any) -> None:
    checked_number("confidence", settings.confidence, 0, 1, "()")
    require_count("max_states", settings.max_states)
    for name in ("reward", "return"):
        checked_range(name, getattr(settings, f"{name}_range"))
