"""``evaluate``: the entry point that scores any policy, from this package or elsewhere.

Imports ``logs``, ``planning`` and the layers below them.
"""
