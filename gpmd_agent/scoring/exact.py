"""A policy's value in a known model."""

from typing import Any

import numpy as np

from gpmd_agent.policies.action_sampler import likeliest
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.budget import cost_tables
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.scoring.actors import Actor, Model, Ours
from gpmd_agent.scoring.criterion import Criterion
from gpmd_agent.scoring.result import Evaluation
from gpmd_envs.files.canonical import Lookup
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.long_run import LongRun
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average, lookahead, policy_values

# Calls in all, and at least in each state, to tell whether a function draws at random.
_TRIALS, _FEWEST_TRIALS = 1000, 2


def exact_evaluation(mdp: TabularMDP, actors: list[Actor], criterion: Criterion) -> Evaluation:
    scores = [_scores(actor, mdp, criterion) for actor in actors]
    return Evaluation.of_samples(scores, f"the exact {criterion} in the model")


def _scores(actor: Actor, mdp: TabularMDP, criterion: Criterion) -> Floats:
    """(1, 1 + budgets): the return, and then the costs."""
    tables = cost_tables(ModelProblem(mdp, Objective(None, 0.0)), criterion.budgets)
    if any(table is None for table in tables):
        raise ValueError("a model has no info to read a cost from; give the cost as a table")
    policies = [exact_table(actor, mdp, t) for t in range(actor.horizon or 1)]
    values = np.array([_value(mdp, policies, x, criterion) for x in (mdp.rewards, *tables)])
    if not np.isfinite(values).all():
        raise ValueError(
            "under this policy an episode may never end, so it has no return; give gamma, "
            "max_steps or average=True"
        )
    return values[None]


def _value(mdp: TabularMDP, policies: list[Floats], rewards: Any, criterion: Criterion) -> float:
    """Step t is played by ``policies[t]``, or else by the last."""
    rewards = np.ascontiguousarray(rewards)
    r_pi, dynamics, gamma = average(policies[-1], rewards), mdp.dynamics, criterion.gamma
    if criterion.average:  # Episodes that end are followed by others, as in an environment.
        long_run = LongRun(dynamics, policies[-1])
        staying = long_run.recurrent & ~mdp.terminal
        chance = mdp.initial @ long_run.total(np.zeros(len(r_pi)), 1.0 * staying)
        length = mdp.initial @ long_run.total((~mdp.terminal).astype(float))
        v = long_run.limit(r_pi) / chance if chance > 1e-12 else long_run.total(r_pi) / length
    elif criterion.max_steps:
        v = np.zeros(mdp.n_states)
        for t in reversed(range(criterion.max_steps)):
            v = average(policies[min(t, len(policies) - 1)], lookahead(dynamics, rewards, v, gamma))
    elif gamma < 1:
        v = policy_values(dynamics, policies[-1], r_pi, gamma)
    else:
        v = LongRun(dynamics, policies[-1]).total_or_endless(r_pi)
    return float(mdp.initial[mdp.initial > 0] @ v[mdp.initial > 0])


def exact_table(actor: Actor, mdp: TabularMDP, t: int) -> Floats:
    """(S, A). Policies that learned in a ``TabularEnv`` know positions, and others labels."""
    policy, rows = mdp.uniform_policy(), np.flatnonzero(~mdp.terminal)
    if isinstance(actor, Ours):
        chosen: Any = actor.policy._at(t) if actor.horizon else actor.policy._current_policy()  # type: ignore[attr-defined]
        spaces = chosen.problem.spaces
        by_position = spaces.labels is not None and spaces.observations.space is not None
        places = _places(spaces.axes.actions, mdp)
        if _is_of(chosen, mdp) and not actor.deterministic:
            return np.where(mdp.terminal[:, None], policy, chosen.probabilities)
        for s in rows.tolist():
            key = spaces.observations.key(s if by_position else mdp.states[s])
            allowed = np.append(mdp.available[s], False)[places]
            p, lower, upper, _ = chosen.distributions([(key, allowed.tobytes())])[0]
            p = likeliest(p, lower, upper) if actor.deterministic else p
            policy[s] = np.bincount(places[allowed], p[allowed], mdp.n_actions)
        return policy
    by_position, lookup = isinstance(actor, Model), Lookup(mdp.actions)
    for s in rows.tolist():
        seen = np.int64(s) if by_position else mdp.states[s]
        actions = [
            actor.act(seen, mdp.available[s], 0)
            for _ in range(max(_TRIALS // len(rows), _FEWEST_TRIALS))
        ]
        places = [int(each) if by_position else lookup.find(each) for each in actions]
        if len(set(places)) > 1:
            raise ValueError(
                f"the policy acts at random in state {mdp.states[s]!r}, so its value cannot be "
                "worked out; evaluate it in TabularEnv(model) instead"
            )
        if places[0] is None or not mdp.available[s, places[0]]:
            raise ValueError(
                f"the policy's action {actions[0]!r} is not available in state {mdp.states[s]!r}"
            )
        policy[s] = np.arange(mdp.n_actions) == places[0]
    return policy


def _is_of(policy: Any, mdp: TabularMDP) -> bool:
    """Whether it is a table with the model's own rows and columns, and its available actions."""
    if not isinstance(policy, TablePolicy) or type(policy.problem) is not TabularProblem:
        return False
    axes = policy.problem.axes
    same = list(axes.states) == list(mdp.states) and list(axes.actions) == list(mdp.actions)
    return same and not policy.probabilities[~mdp.available].any()


def _places(actions: Any, mdp: TabularMDP) -> Any:
    """The model's column for each of a policy's ``actions``, or else −1."""
    places = list(map(Lookup(mdp.actions).find, actions))
    if not any(place is not None for place in places):
        raise ValueError(
            f"the policy's actions, such as {actions[0]!r}, are not the model's, such as "
            f"{mdp.actions[0]!r}"
        )
    return np.array([-1 if place is None else place for place in places])
