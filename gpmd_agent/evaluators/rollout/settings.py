"""What a user may set for evaluation by rollouts."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.shared.online import check_assumptions
from gpmd_envs.checks import checked_number, require_count


@dataclass(frozen=True)
class RolloutSettings:
    """The settings of ``Rollout``, whose docstring describes each field."""

    rollouts: int | None = None
    horizon: int | None = None
    shared: bool = True
    eps_eval: float | None = None
    confidence: float = 0.95
    _: KW_ONLY
    restart: Callable[[Any, Any], Any] | None = None
    jobs: int = 1
    scheduler: str | None = None
    reward_range: tuple[float, float] | None = None
    return_range: tuple[float, float] | None = None
    max_states: int = 1_000_000
    network: bool | Network | None = None
    by_part: bool | None = None

    def __post_init__(self) -> None:
        for name in ("rollouts", "horizon"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_count(name, getattr(self, name)))
        check_assumptions(self)
        if self.jobs != -1:
            require_count("jobs", self.jobs)
        if not (self.restart is None or callable(self.restart)):
            raise TypeError(
                f"restart must be a function of (env, observation), got {self.restart!r}"
            )
        if not isinstance(self.network, bool | Network | None):
            raise TypeError(f"network must be True, False or a Network(...), got {self.network!r}")
        if not isinstance(self.by_part, bool | None):
            raise TypeError(f"by_part must be True, False or None, got {self.by_part!r}")
        if self.by_part and (self.network is False or self.eps_eval):
            raise ValueError("by_part=True needs a network; leave network=False and eps_eval out")
        if self.network and self.eps_eval:
            raise ValueError(
                "nothing guarantees eps_eval with a network; give rollouts and horizon instead"
            )
        if self.eps_eval is not None:
            checked_number("eps_eval", self.eps_eval, 0, math.inf, "()")
            if self.rollouts or self.horizon:
                raise ValueError(
                    "eps_eval chooses rollouts and horizon automatically; give either eps_eval or "
                    "rollouts and horizon, not both"
                )

    @property
    def pooled(self) -> bool:
        """Whether evaluation is model-based, since no setting asks for Monte-Carlo rollouts."""
        return self.shared and not (self.rollouts or self.horizon or self.eps_eval)
