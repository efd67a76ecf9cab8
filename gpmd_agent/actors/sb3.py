"""A Stable-Baselines3 model, or anything with the same ``predict``, as an actor."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpmd_agent.actors.base import Actor, Query, Seen, Stage
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.play.wrappers import observation_normalizers
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.batches import Values, listed


class SB3Actor(Actor):
    """Calls a model's ``predict``, and keeps a recurrent model's state for each sub-environment.

    Args:
        model: A Stable-Baselines3 model, or any object with the same ``predict``.
        deterministic: Passed to the model's ``predict``.
        role: The name of the user's argument, for error messages.
    """

    def __init__(self, model: Any, deterministic: bool, role: str = "policy") -> None:
        super().__init__(role)
        self.model = model
        self.deterministic = deterministic
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        # False if the policy is run on a tabular MDP or on a log. Those have a list of action
        # labels, but no Gymnasium action space.
        self._has_space = False
        self._states: dict[int, Any] = {}  # The recurrent state of each sub-environment.

    def enter(self, stage: Stage) -> None:
        super().enter(stage)
        self._has_space = stage.action_space is not None

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        actions = []
        for i, ((observation, mask), age) in enumerate(zip(seen, ages, strict=True)):
            state = self._states.get(i) if age else None
            if self._takes_masks and mask is not None:
                mask = self.actions.mask_for_sb3(mask)
            action, self._states[i] = self._predict(observation, mask, state)
            actions.append(action[()] if isinstance(action, np.ndarray) else action)
        return self._allowed(actions, seen)

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        actions = self._without_memory(
            states.values,
            states.masks,
            "a Simulator's batches",
            "wrap the simulator in a gymnasium.Wrapper of your own",
        )
        return self._allowed_batch(actions, states)

    def sample(self, query: Query, t: int = 0) -> Floats:
        actions = self._without_memory(
            query.batch(), query.masks, query.name, query.remedy_for_memory
        )
        return query.rows_for_predicted(actions, self.whose)

    def _without_memory(
        self, batch: Values, masks: Array | None, source: str, remedy: str
    ) -> Sequence[Any]:
        if self._takes_masks and self._has_space and masks is not None:
            masks = self.actions.masks_for_sb3(masks)
        actions, state = self._predict(batch, masks, None)
        if state is not None:
            raise ValueError(f"a recurrent model's memory cannot be kept in {source}; {remedy}")
        return listed(actions)

    def _predict(self, observation: object, mask: object, state: object) -> tuple[Any, Any]:
        arguments = {} if state is None else {"state": state}
        if self._takes_masks and mask is not None:
            arguments["action_masks"] = mask
        return self.model.predict(observation, deterministic=self.deterministic, **arguments)


def normalizers_of(model: Any) -> list[Any] | None:
    """The ``VecNormalize`` wrappers that a model was trained under, or None for raw observations.

    The list is empty if the model was trained under such wrappers but loaded without them. The
    caller then uses the wrappers of the environment that the model is run in.

    An object that has a ``predict`` but is not a Stable-Baselines3 model also gets an empty list.
    It thus gets the same observations as it would from Stable-Baselines3's ``evaluate_policy``.
    """
    if getattr(model, "get_vec_normalize_env", lambda: None)() is not None:
        return observation_normalizers(model.get_vec_normalize_env()) or None
    # A model sets this attribute only under a VecNormalize, and saves it in its file.
    return None if getattr(model, "_last_original_obs", ()) is None else []
