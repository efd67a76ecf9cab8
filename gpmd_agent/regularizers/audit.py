"""Checks a policy against each hard rule, and finds where a rule is binding."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from gpmd_agent.regularizers import KL, Forbid, LogBarrier, Regularizer
from gpmd_agent.regularizers.avoid import Shield
from gpmd_agent.regularizers.base import terms_of
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.numerics.arrays import Bools, Floats


@dataclass(frozen=True)
class Binding:
    state: Hashable
    action: Hashable
    limit: float
    probability: float


@dataclass(frozen=True)
class RuleReport:
    rule: str
    breach: float
    binding: Sequence[Binding]

    @property
    def holds(self) -> bool:
        return self.breach <= 1e-12


def audit(
    regularizer: Regularizer | None, axes: Axes, policy: Floats, q: Floats, playable: Bools
) -> list[RuleReport]:
    """Check ``policy`` against the probability bounds of each term in ``regularizer``.

    Each term gets one report for its upper bounds (caps) and another for its lower bounds (floors),
    if it has any. Only the state-action pairs that ``playable`` marks are checked. A cap binds
    where the policy is at the cap, and the action has a higher Q than some action that the policy
    takes. A floor binds where the policy is at the floor, and some other action has a higher Q.
    """
    reports = []
    # A finite-horizon policy has the shape (T, S, A). A bound counts as binding if it binds at any
    # of the T steps.
    shape = policy.shape[-2:]
    worst_taken = q.min(axis=-1, where=policy > 1e-6, initial=np.inf, keepdims=True)
    best = q.max(axis=-1, where=playable, initial=-np.inf, keepdims=True)

    def report(rule: str, limit: Floats, excess: Floats, binds: Bools) -> None:
        limit = np.broadcast_to(limit, shape)
        steps = (binds & playable).reshape(-1, *shape)
        first = steps.argmax(axis=0)
        p = policy.reshape(steps.shape)
        binding = [
            Binding(
                axes.states[s],
                axes.actions[a],
                round(limit.item(s, a), 12),
                p.item(first[s, a], s, a),
            )
            for s, a in np.argwhere(steps.any(axis=0))
        ]
        reports.append(RuleReport(rule, float(excess.max(where=playable, initial=0.0)), binding))

    for _, part in regularizer.parts if regularizer else ():
        terms = terms_of(part, axes).at(np.arange(shape[0]))
        lower = terms.lower
        upper = terms.upper
        name = "Avoid" if isinstance(part, Shield) else type(part).__name__
        if (upper < 1).any():
            at_cap = policy >= upper - 1e-6
            # A log barrier lowers an action's probability well before it reaches the cap.
            if isinstance(part, LogBarrier):
                at_cap = (policy >= 0.9 * upper) | (q == best)
            kind = "forbidden actions" if isinstance(part, Forbid | KL | Shield) else "caps"
            report(
                f"{kind} ({name})",
                upper,
                policy - upper,
                (upper < 1) & at_cap & (q > worst_taken),
            )
        if lower.any():
            report(
                f"floors ({name})",
                lower,
                lower - policy,
                (lower > 0) & (policy <= lower + 1e-6) & (q < best),
            )
    return reports
