"""``batched``: a user's function that takes many observations at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpmd_envs.numerics.arrays import Array
from gpmd_envs.spaces.batches import Rows, Values, batch_of, each_array, size_of


@dataclass(frozen=True)
class Batched:
    """A user's function that takes a batch of observations.

    Calling the instance passes the arguments to ``function`` unchanged. The library calls
    ``of_each`` or ``of_batch`` instead, which check that there is an answer for each observation.
    """

    function: Callable[..., Any]

    def __call__(self, *arguments: object, **keywords: object) -> Any:
        return self.function(*arguments, **keywords)

    def of_each(self, observations: Sequence[Any]) -> Values:
        if isinstance(observations, Rows):
            return self.of_batch(observations.batch)
        return self.of_batch(batch_of(observations))

    def of_batch(self, observations: Values) -> Values:
        """Call the function on a copy of the batch, so that the function may work in place."""
        count = size_of(observations)

        def checked(answers: ArrayLike) -> Array:
            array = np.array(answers)
            if array.shape[:1] != (count,):
                raise ValueError(
                    f"a batched function must give an answer for each of its {count:,} "
                    f"observation(s), got {answers!r:.80}"
                )
            return array

        return each_array(checked, self.function(each_array(np.copy, observations)))


def of_one(function: Callable[[Any], Any], observation: object) -> Any:
    """A user's function's answer for one observation, whether or not the function is batched."""
    if isinstance(function, Batched):
        return Rows(function.of_each([observation]))[0]
    return function(observation)


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that takes a batch of observations, and gives an answer for each observation.

    A baseline, a policy for ``evaluate``, a rule or a cost may be batched, and is then called far
    less often.

    Args:
        function: Takes a batch, which is an array with a row for each observation. For ``Dict`` and
            ``Tuple`` observations, and for a log's rows, a batch is a dict or a tuple of such
            arrays.

    Returns:
        The marked function. Calling it is the same as calling ``function``, so it also takes a
            batch.

    Raises:
        TypeError: If ``function`` is not callable.
    """
    if not callable(function):
        raise TypeError(f"batched takes a function, got {function!r:.80}")
    return function if isinstance(function, Batched) else Batched(function)
