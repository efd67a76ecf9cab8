import numpy as np
import pytest
from gymnasium import spaces

from gpmd_agent.problems.encoding import Encoder
from gpmd_envs.play import windows

BOX = spaces.Box(-1e4, 1e4, (1,))
UNSORTED = spaces.Dict([("speed", BOX), ("angle", BOX)])


@pytest.mark.parametrize(
    ("space", "wrap"),
    [
        (UNSORTED, lambda x: x),
        (spaces.Tuple([UNSORTED]), lambda x: (x,)),
        (spaces.Dict(pole=UNSORTED), lambda x: {"pole": x}),
    ],
    ids=["dict", "in a tuple", "in a dict"],
)
def test_each_part_of_a_dict_is_compared_with_its_own_past(space, wrap):
    window = windows.window_space(space, spaces.Discrete(2), 1)
    before = windows.as_batch(space, wrap({"speed": [1000], "angle": [1]}))
    now = windows.as_batch(space, wrap({"speed": [1002], "angle": [4]}))
    batch = windows.next_windows(window, windows.first_windows(window, before), np.array([0]), now)
    assert Encoder(window, True).encode(batch)[0, -2:].tolist() == [2, 3]
