"""RiverSwim (Strehl and Littman, 2008): a small sure reward competes with a large distant one."""

from gpmd_envs.checks import require_count
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.play.env import TabularEnv

# The actions.
LEFT = 0
RIGHT = 1


class RiverSwim(TabularEnv):
    """A chain of ``n_states`` states. An episode starts in the second or the third state.

    Action 0 drifts left, and pays 5 in the leftmost state. Action 1 swims right against the
    current: it moves right with probability 0.3, and left with probability 0.1. In the rightmost
    state, action 1 stays there with probability 0.3 and then pays 10,000. Episodes never terminate.
    """

    def __init__(self, n_states: int = 6, render_mode: str | None = None) -> None:
        last = require_count("n_states", n_states, least=3) - 1
        rows = [(0, LEFT, 0, 1.0, 5), (0, RIGHT, 0, 0.7, 0), (0, RIGHT, 1, 0.3, 0)]
        rows += [(s, LEFT, s - 1, 1.0, 0) for s in range(1, last + 1)]
        current = ((-1, 0.1), (0, 0.6), (1, 0.3))
        rows += [(s, RIGHT, s + move, p, 0) for s in range(1, last) for move, p in current]
        rows += [(last, RIGHT, last, 0.3, 10_000), (last, RIGHT, last - 1, 0.7, 0)]
        outcomes = Outcomes.from_rows((last + 1, 2), *zip(*rows, strict=True))
        initial = [0.5 * (s in (1, 2)) for s in range(last + 1)]
        super().__init__(TabularMDP(outcomes, None, initial=initial), render_mode)

    def _describe(self) -> str:
        return "".join("o" if s == self.s else "~" for s in range(self.mdp.n_states)) + "\n"
