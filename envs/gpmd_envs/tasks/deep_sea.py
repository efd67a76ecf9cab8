"""Deep Sea (Osband et al., 2019): one rewarding path among 2^depth."""

import numpy as np

from gpmd_envs.checks import require_count, require_memory
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.play.env import TabularEnv


class DeepSea(TabularEnv):
    """A diver starts at the top left of a square grid, and sinks by one row in each step.

    The observation is ``row * depth + column``. One action moves left at no cost, and the other
    moves right at a cost of 0.01 / depth. ``mdp_seed`` decides which action moves right in each
    cell. Moving right in the bottom right cell pays 1. An episode lasts ``depth`` steps, and the
    best return is 0.99.
    """

    def __init__(self, depth: int = 20, mdp_seed: int = 0, render_mode: str | None = None) -> None:
        self.depth = size = require_count("depth", depth)
        require_memory(300.0 * size**2, f"a sea of depth {size:,}")
        rng = np.random.default_rng(require_count("mdp_seed", mdp_seed, least=0))
        state, action = np.divmod(np.arange(2 * size**2), 2)
        row, column = np.divmod(state, size)
        right = action == rng.integers(2, size=size**2)[state]
        successor = np.minimum(row + 1, size - 1) * size + (column + 2 * right - 1).clip(
            0, size - 1
        )
        reward = right * ((state == size**2 - 1) - 0.01 / size)
        outcomes = Outcomes.from_rows(
            (size**2, 2), state, action, successor, np.ones(len(state)), reward, row == size - 1
        )
        super().__init__(TabularMDP(outcomes, None, initial=np.arange(size**2) == 0), render_mode)

    def _describe(self) -> str:
        cells = ["."] * (self.depth**2 - 1) + ["$"]
        cells[self.s] = "o"
        rows = range(0, len(cells), self.depth)
        return "".join("".join(cells[first : first + self.depth]) + "\n" for first in rows)
