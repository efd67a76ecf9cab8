"""Chooses how rollouts treat an action of several discrete parts.

Either all combinations of the parts are enumerated as *whole actions*, or each part is chosen
separately.
"""

import math

import gymnasium as gym
import numpy as np

from gpmd_agent.evaluators.rollout.choices import most_changes
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers import Entropy
from gpmd_envs.play.copies import silenced
from gpmd_envs.play.randomness import Generators, random_state_kept
from gpmd_envs.play.step_results import reset_of
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator
from gpmd_envs.spaces.actions.masks import MASK, MASKS_METHOD, allowed_flags, shown_masks
from gpmd_envs.spaces.grids import by_part
from gpmd_envs.spaces.index import part_sizes

# Actions are chosen part by part if that needs this many times fewer rollouts than enumerating all
# combinations of the parts. For a smaller saving, the combinations are worth their cost, because
# they also find the gains that need two parts to change together.
_SAVING = 4


def spaces_for_rollouts(
    env: gym.Env, spaces: Spaces, objective: Objective, asked: bool | None
) -> Spaces:
    """Return ``spaces``, or else the same spaces with actions that are chosen part by part.

    Args:
        env: The environment, which is reset to see the form of its mask.
        spaces: The environment's spaces, in which all combinations of an action's parts are
            enumerated if that is possible.
        objective: The rules and the budgets.
        asked: The user's ``Rollout(by_part=...)``. True chooses each part separately, False
            enumerates the combinations, and None leaves the choice to this function.
    """
    sizes = part_sizes(spaces.actions.space)
    if asked is False or len(sizes) == 1 or len(spaces.actions.part_sizes) > 1:
        return spaces
    split = spaces.with_actions_like(env, by_part(spaces.actions.space))
    if asked:
        return split
    if _has_rules_on_actions(objective):
        # A rule can refer to combinations of the parts or to each part. If the rules are valid for
        # combinations, as a single cap for all actions is, the combinations are kept.
        wanted = not _can_read(env, spaces, objective)
    else:
        wanted = math.prod(sizes) > _SAVING * most_changes(sizes)
    return split if wanted and _can_read(env, split, objective) else spaces


def _has_rules_on_actions(objective: Objective) -> bool:
    """Whether a rule or a cost is given for each action.

    Such a rule or cost depends on whether an action is a combination of parts or a single part.
    ``Entropy`` does not count, because it means the same in both cases.
    """
    rules = objective.regularizer.parts if objective.regularizer else ()
    has_cost_table = len(objective.named_costs) < len(objective.budgets)
    return has_cost_table or not all(isinstance(rule, Entropy) for _, rule in rules)


def _can_read(env: gym.Env, spaces: Spaces, objective: Objective) -> bool:
    """Whether the rules, the costs and the action mask are valid for the actions of ``spaces``.

    They are tried in one initial state of ``env``.
    """
    with silenced(env), random_state_kept(Generators().of(env)):
        observation, info = reset_of(env, 0)
        has_method = env.has_wrapper_attr(MASKS_METHOD)
        mask = env.get_wrapper_attr(MASKS_METHOD)() if has_method else info.get(MASK)
    actions = spaces.actions
    try:
        problem = FeatureProblem(spaces, objective, ordinal=True)
        values = spaces.observations.checked_batch([spaces.observations.key(observation)])
        # A mask's shape and structure decide whether it is for combinations of the parts or for
        # each part. Its values cannot decide that, since one state's flags may happen to factor
        # into parts. A ``Simulator`` converts its masks before it returns them, which hides their
        # original shape, so its mask function is called directly.
        if is_simulator(env):
            FunctionSimulation(env, actions).masks(values)
            mask = None
        mask = shown_masks(observation) if mask is None else mask
        if len(actions.part_sizes) > 1:
            allowed_flags(mask, actions.native, whole=False)
        p = problem.batch_of_values(values, None).oracle.most_random()
        observed = np.zeros((1, len(objective.observed_costs)))
        problem.costs.of_steps(values, actions.drawn(p, np.zeros), observed)
    except ValueError:
        return False
    return True
