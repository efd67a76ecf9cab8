"""``GPMD``: the entry point for an environment, with its callbacks and its saved state.

Imports ``algorithms``, ``policies`` and the layers below them. Only ``loading``, which opens any
saved file, imports the other two entry points.
"""
