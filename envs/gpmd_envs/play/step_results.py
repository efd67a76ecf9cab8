"""Errors for an environment that does not follow Gymnasium's interface."""

import traceback
from inspect import signature
from typing import Any

import gymnasium as gym
import numpy as np

_OLD_GYM = "port it to gymnasium, or wrap it in shimmy's GymV21CompatibilityV0"


def refuse_old_gym(value: object, what: str) -> None:
    if any(kind.__module__.partition(".")[0] == "gym" for kind in type(value).__mro__):
        remedy = _OLD_GYM if what == "environment" else "make it with gymnasium.spaces instead"
        raise TypeError(f"the {what} {value} is from the old gym package; {remedy}")


def as_reward(reward: Any) -> float:
    """Convert a reward to a float. An array with exactly one entry is accepted too."""
    entries = np.ravel(reward)
    if entries.size != 1:
        raise ValueError(
            f"the reward {reward!r:.80} is a vector of {entries.size} numbers, but it must be one "
            "number; add them up with gymnasium.wrappers.TransformReward, or keep one as the "
            "reward, put the others in info and limit them with a Budget"
        )
    try:
        return float(entries[0])
    except (TypeError, ValueError):
        raise ValueError(f"the reward must be a number, got {reward!r:.80}") from None


def wrong_step(count: int | None) -> ValueError:
    """Return the error for a ``step`` method that returns ``count`` values instead of five.

    ``count`` is None if a wrapper failed on the values before they could be counted.
    """
    remedies = {
        4: f"that is the old gym's form, so {_OLD_GYM}",
        6: (
            "if one of them is a cost, as in Safety-Gymnasium, put it in info['cost'] and limit it "
            "with Budget('cost', limit)"
        ),
    }
    return ValueError(
        "step must return five values (observation, reward, terminated, truncated, info), but the "
        f"environment's step returns {count or 'more'}; "
        f"{remedies.get(count or 6, 'change it to do so')}"
    )


def explain_unpacking(error: Exception) -> None:
    """Raise a clearer error if ``error`` was caused by a ``step`` with the wrong number of values.

    Gymnasium's wrappers unpack the result of ``step``, so they fail before this package can count
    the values.
    """
    text = str(error)
    frames = traceback.extract_tb(error.__traceback__)
    if "gymnasium" in frames[-1].filename:
        if "(expected 5, got 4)" in text:
            raise wrong_step(4) from None
        if "unpack (expected 5" in text or "four or five element tuple" in text:
            raise wrong_step(6 if text.rstrip(".) ").endswith("6") else None) from None


def _explain_reset(env: gym.Env) -> None:
    """Raise a clear error if the ``reset`` of some layer of ``env`` lacks ``seed`` or ``options``.

    This is called after ``reset`` has raised a ``TypeError``.
    """
    while True:
        try:
            signature(env.reset).bind(seed=None)
            if env is env.unwrapped:
                return
            env = env.env  # type: ignore[attr-defined]
            signature(env.reset).bind(seed=None, options=None)
        except TypeError:
            raise ValueError(
                f"{type(env).__name__}.reset must take seed= and options=, and return "
                f"(observation, info); if it is written for the old gym package, {_OLD_GYM}"
            ) from None


def reset_of(env: gym.Env, seed: int | None) -> tuple[Any, dict[str, Any]]:
    """Reset ``env``, and return the first observation and its info.

    If ``reset`` does not follow Gymnasium's interface, the error says what is wrong.
    """
    try:
        result: Any = env.reset(seed=seed)
    except TypeError:
        _explain_reset(env)
        raise
    if not (isinstance(result, tuple | list) and len(result) == 2 and hasattr(result[1], "get")):
        raise ValueError(
            f"reset must return (observation, info), got {result!r:.80}; if the environment is "
            f"written for the old gym package, {_OLD_GYM}"
        )
    return result[0], result[1]
