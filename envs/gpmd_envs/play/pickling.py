"""Pickles that carry the user's code, and leave the user's own classes alone when they return.

cloudpickle sends a class from ``__main__`` by value. On loading it sets the methods of the class
anew, even in the process that defined it, and the new ones see a frozen copy of the globals.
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
            if value is generator:  # A frozen SciPy distribution holds NumPy's.
                return _global_generator, (number,)
        reduced = super().reducer_override(value)
        if self.own and reduced is not NotImplemented and isinstance(value, type):
            _OWN_CLASSES.add(value)
        return reduced


def _global_generator(number: int) -> Any:
    return global_generators()[number]


def dumps(value: object, own: bool = True) -> bytes:
    """``own`` is False in a worker, whose classes are only copies, to be renewed by each job."""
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
