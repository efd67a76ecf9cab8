"""``GPMD``: the entry point for learning in an environment, with its callbacks and saved state.

This package imports ``algorithms``, ``policies`` and the layers below them. Only the module
``loading``, which opens any kind of saved file, also imports the result classes of ``solve``,
``fit`` and ``distill``.
"""
