"""The policy update's solver as ONNX operators.

It finds the action probabilities p that maximize ⟨q, p⟩ − temperature·h(p), where h is the
regularizer, subject to lower bounds (floors) and upper bounds (caps) on p.
"""

from typing import NamedTuple

import numpy as np

from gpmd_agent.onnx_export.graph import Value

_HALVINGS = 100  # Enough bisection steps for double precision, from any range of scores.
# The score of an action that is not allowed.
_LOWEST = -1e300


class RuleTables(NamedTuple):
    """The actions' costs, floors and caps.

    Each has the shape (n, A). If an action has several components that are drawn independently, as
    in ``MultiDiscrete``, the shape is (n, components, values).
    """

    cost: Value
    lower: Value
    upper: Value


def maximized(
    q: Value, limits: RuleTables, temperature: float, powers: dict[float, float], bounded: bool
) -> Value:
    """Return the action probabilities that maximize the regularized objective.

    Args:
        q: The Q-values, with the shape of the tables in ``limits``.
        limits: The actions' costs, floors and caps.
        temperature: The weight of the regularizer h.
        powers: Maps an entropy's Tsallis exponent to its weight, as in ``Terms``. It may have at
            most one entry.
        bounded: False if there are no floors and every cap is 0 or 1, which allows closed forms.
    """
    cost, lower, upper = limits
    scores = q - cost * temperature
    allowed = upper > 0.0
    best = allowed.where(scores, _LOWEST).reduced("Max")
    if not (temperature and powers):
        if bounded:
            return _filled(scores, lower, upper)
        ties = (allowed & scores.equals(best)).cast()
        return ties / ties.reduced("Sum")
    ((power, weight),) = powers.items()
    scores = allowed.where((scores - best) / (temperature * weight * power), 0.0)
    if power == 1 and not bounded:
        weights = scores.apply("Exp") * upper
        return weights / weights.reduced("Sum")

    def policy(level: Value) -> Value:
        """Return the probabilities for one value of the Lagrange multiplier of Σp = 1.

        ``level`` is that multiplier. Each probability solves the optimality condition: up to a
        constant, the derivative of the entropy term p·ln_q(p) equals the action's score minus
        ``level``. The result is clipped to the floors and the caps.
        """
        if power == 1:
            return (scores - level).minimum(0.0).apply("Exp").clip(lower, upper)
        base = (scores - level) * (power - 1) + 1.0
        p = (base.maximum(1e-300).apply("Log") / (power - 1)).minimum(0.0).apply("Exp")
        return ((base > 0.0).where(p, float(power < 1))).clip(lower, upper)

    # The bisection starts from this range of multipliers. Before clipping, every probability is 1
    # below the range, and nearly 0 above it.
    low = scores.reduced("Min")
    high = low * 0.0 + (
        50.0 if power == 1 else 1 / (power - 1) if power > 1 else 1e15 ** (1 - power) / (1 - power)
    )
    for _ in range(_HALVINGS):
        middle = (low + high) * 0.5
        over = policy(middle).reduced("Sum") > 1.0
        low = over.where(middle, low)
        high = over.where(high, middle)
    return policy((low + high) * 0.5)


def _filled(scores: Value, lower: Value, upper: Value) -> Value:
    """Give each action its floor, and then fill the best actions up to their caps.

    Tied actions share the remaining probability in proportion to the room below their caps.
    """
    room = upper - lower
    last = np.array([-1])
    own = scores.apply("Unsqueeze", last)
    others = scores.apply("Unsqueeze", last - 1)
    better, level = (
        (flags.cast() * room.apply("Unsqueeze", last - 1)).reduced("Sum").apply("Squeeze", last)
        for flags in (others > own, others.equals(own))
    )
    left = 1.0 - lower.reduced("Sum") - better
    return lower + room * (left / level.maximum(1e-300)).clip(0.0, 1.0)
