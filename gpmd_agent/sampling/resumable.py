"""The saved state of anything that learns."""

from typing import ClassVar

from gpmd_envs.numerics.arrays import State


class Resumable:
    """Gives all that it needs to go on as if there had been no break."""

    saved: ClassVar[tuple[str, ...]] = ()  # The attributes that are plain data.

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.saved}

    def restore(self, state: State) -> None:
        for name in self.saved:
            setattr(self, name, state[name])
