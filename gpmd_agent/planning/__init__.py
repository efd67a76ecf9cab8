"""``solve``: the entry point for a known model.

This package imports ``algorithms``, ``policies`` and the layers below them.
"""
