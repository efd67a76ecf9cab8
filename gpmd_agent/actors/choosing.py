"""Chooses the actor for whatever the user passed as a policy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from gpmd_agent.actors.base import Actor
from gpmd_agent.actors.functions import FunctionActor
from gpmd_agent.actors.memory import MemoryActor
from gpmd_agent.actors.normalized import NormalizingActor
from gpmd_agent.actors.ours import PolicyActor
from gpmd_agent.actors.sb3 import SB3Actor, normalizers_of
from gpmd_agent.policies.predictor import Predictor


class Playable(ABC):
    """A policy that makes its own actor, as a tuned rule does."""

    @abstractmethod
    def _actor(self, role: str) -> Actor:
        """Return a new actor. ``role`` is the name of the user's argument, for error messages."""


def actor_of(policy: object, deterministic: bool | None = None, role: str = "policy") -> Actor:
    """The actor for one of our policies, a Stable-Baselines3 model, or a function.

    Args:
        policy: The user's argument.
        deterministic: Whether to take the likeliest action, as in ``predict``. With None, our
            policies sample, and SB3's models act deterministically.
        role: The name of the user's argument, for error messages.

    Raises:
        TypeError: ``policy`` is not one of our policies, a model with ``predict``, or a function.
    """
    if isinstance(policy, Actor):
        return policy
    if isinstance(policy, Playable):
        return policy._actor(role)
    if isinstance(policy, Predictor):
        actor = PolicyActor(policy, bool(deterministic), role)
        if actor.memory:
            return MemoryActor(actor, actor.spaces.observations.space)
        return _normalizing(actor, policy._normalizers)
    if hasattr(policy, "predict"):
        model = SB3Actor(policy, deterministic is not False, role)
        return _normalizing(model, normalizers_of(policy))
    if callable(policy):
        return FunctionActor(policy, role)
    raise TypeError(
        f"{role} must be one of our policies, a Stable-Baselines3 model, or a function from an "
        f"observation to an action; got {policy!r:.80}"
    )


def _normalizing(actor: Actor, normalizers: Sequence[Any] | None) -> Actor:
    return actor if normalizers is None else NormalizingActor(actor, normalizers)
