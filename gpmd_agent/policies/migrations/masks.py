"""Works out from a file of version 4 or earlier whether its policy needs masks or limits."""

import numpy as np

from gpmd_envs.numerics.arrays import State

_NEVER_FORBID = "Entropy", "Tsallis", "ActionCost"
# Row indices in the arrays of a version 4 file. _LOW and _HIGH are the rows of the lower and the
# upper bounds on an action's amounts. _CAPS is the row of the upper bounds on the action
# probabilities, in a replay buffer's "rules" array.
_LOW, _HIGH = 0, 1
_CAPS = 2


def with_need_for_masks(content: State) -> State:
    """Add the ``masked`` flag, which says whether ``predict`` must be given masks or limits.

    Version 4 reused the limits from training if they had been constant, and only warned when a mask
    was missing.
    """
    if content["kind"] != "agent" or content["problem"] == "model":
        return content
    if content["problem"] == "visited":
        return _table(content)
    if content["problem"] == "quantities":
        return _amounts(content)
    seen = content["seen"] and _table(content["seen"])
    masked = content["masked"] or bool(seen and seen["masked"]) or _sampled_under_masks(content)
    return content | {"seen": seen, "masked": masked}


def _table(state: State) -> State:
    masked = any(0 in mask for mask in state["masks"])
    return state | {"masked": masked, "unshown": [], "varying": []}


def _amounts(content: State) -> State:
    """Replace the saved ``usual_limits`` of a ``Quantities`` policy with ``masked`` and ``sums``.

    Such a policy's actions are vectors of amounts. ``usual_limits`` was None if the limits on the
    amounts varied during training, a Boolean mask if the possible amounts were enumerated as
    discrete actions, and otherwise a table of limits.

    ``masked`` says whether ``predict`` must be given limits. ``sums`` lists the columns of each sum
    of amounts that a limit bounds.
    """
    content = dict(content)
    usual, groups, space = content.pop("usual_limits"), content["groups"], content["spaces"][1]
    if usual is None or groups.max() >= 0:
        masked = True
    elif usual.dtype == bool:
        masked = not usual.all()
    else:
        masked = not np.array_equal(usual[0, [_LOW, _HIGH]], [space["low"], space["high"]])
    sums = [np.flatnonzero(groups == group).tolist() for group in range(groups.max() + 1)]
    return content | {"masked": masked, "sums": sums}


def _sampled_under_masks(content: State) -> bool:
    """Return whether a network agent's stored samples show that its environment had masks.

    Before version 4, a file has no other record of masks.
    """
    sampler = content["sampler"]
    if "buffer" in sampler:
        rules = sampler["buffer"]["columns"].get("rules")
        # A replay buffer stores the rules and the mask combined. If the regularizer can forbid
        # actions, a cap of zero is therefore no evidence of a mask.
        parts = content["settings"]["regularizer"]
        if rules is None or any(part["name"] not in _NEVER_FORBID for part in parts):
            return False
        allowed = rules[:, _CAPS] > 0
        return bool((allowed.any(axis=1) & ~allowed.all(axis=1)).any())
    masks = (sampler.get("states") or {}).get("masks")
    # A ``TabularEnv``, which has labels, gives masks even if its model forbids nothing.
    return masks is not None and (content["labels"] is None or not masks.all())
