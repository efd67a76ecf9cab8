"""The saved state of anything that learns."""

from typing import ClassVar

from gpmd_envs.numerics.arrays import State


class Resumable:
    """An object that can save and restore all it needs to continue as if never interrupted."""

    # The names of the attributes that are saved as plain data.
    saved: ClassVar[tuple[str, ...]] = ()

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.saved}

    def restore(self, state: State) -> None:
        for name in self.saved:
            setattr(self, name, state[name])
