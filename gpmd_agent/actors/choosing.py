"""Chooses the actor for whatever the user passed as a policy."""

from gpmd_agent.actors.base import Actor
from gpmd_agent.actors.functions import FunctionActor
from gpmd_agent.actors.memory import MemoryActor
from gpmd_agent.actors.ours import PolicyActor
from gpmd_agent.actors.sb3 import SB3Actor
from gpmd_agent.policies.predictor import Predictor


def actor_of(
    policy: object,
    deterministic: bool | None = None,
    role: str = "policy",
    source_normalizes: bool = False,
) -> Actor:
    """The actor for one of our policies, a Stable-Baselines3 model, or a function.

    Args:
        policy: The user's argument.
        deterministic: As in ``predict``. With None, our policies sample and SB3's models do not.
        role: The name of the user's argument, for error messages.
        source_normalizes: As for ``SB3Actor``.

    Raises:
        TypeError: ``policy`` is none of the three.
    """
    if isinstance(policy, Actor):
        return policy
    if isinstance(policy, Predictor):
        actor = PolicyActor(policy, bool(deterministic), role)
        return MemoryActor(actor, actor.spaces.observations.space) if actor.memory else actor
    if hasattr(policy, "predict"):
        return SB3Actor(policy, deterministic is not False, role, source_normalizes)
    if callable(policy):
        return FunctionActor(policy, role)
    raise TypeError(
        f"{role} must be one of our policies, a Stable-Baselines3 model, or a function from an "
        f"observation to an action; got {policy!r:.80}"
    )
