"""The settings of the evaluators that count steps in an environment."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from gpmd_agent.evaluators.shared.base import Evaluator
from gpmd_envs.checks import checked_number, checked_range, require_count


@dataclass(frozen=True)
class Online(Evaluator):
    """Shared settings.

    Args:
        reward_range: The least and the greatest reward possible, for the certificate. By default
            it takes the range seen, once every action was tried in every visited state.
        return_range: The least and the greatest discounted return of an episode, if you know them.
        confidence: Of the certificate, and of budgets.
        max_states: Learning stops with an error on visiting more states than this.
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
