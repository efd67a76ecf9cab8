"""Pickling that includes the user's code, without damaging the user's classes on loading.

cloudpickle serializes a class from ``__main__`` by value. On loading, it replaces the methods of
the class, even in the process that defined the class, and the new methods see a frozen copy of the
globals. ``loads`` therefore restores the original attributes of the classes that this process has
pickled.
"""

import io
import pickle
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import cloudpickle

from gpmd_envs.play.randomness import global_generators

_OWN_CLASSES: WeakSet[type] = WeakSet()


class _Pickler(cloudpickle.Pickler):
    own = True

    def reducer_override(self, value: object) -> Any:
        for number, generator in enumerate(global_generators()):
            # For example, a frozen SciPy distribution refers to NumPy's global generator.
            if value is generator:
                return _global_generator, (number,)
        reduced = super().reducer_override(value)
        if self.own and reduced is not NotImplemented and isinstance(value, type):
            _OWN_CLASSES.add(value)
        return reduced


def _global_generator(number: int) -> object:
    return global_generators()[number]


def dumps(value: object, own: bool = True) -> bytes:
    """Pickle ``value``, and remember its classes so that ``loads`` leaves them unchanged.

    A worker process passes ``own=False``, because its classes are only copies, which each new job
    should update.
    """
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.own = own
    pickler.dump(value)
    return file.getvalue()


def loads(data: bytes) -> Any:
    before = {kind: dict(vars(kind)) for kind in _OWN_CLASSES}
    try:
        return pickle.loads(data)
    finally:
        for kind, attributes in before.items():
            for name, value in attributes.items():
                if vars(kind).get(name) is not value:
                    with suppress(AttributeError, TypeError):
                        setattr(kind, name, value)
