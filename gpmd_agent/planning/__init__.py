"""``solve``: the entry point for a known model.

Imports ``algorithms``, ``policies`` and the layers below them.
"""
