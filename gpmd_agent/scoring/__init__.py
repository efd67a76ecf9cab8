"""``evaluate``: the entry point that scores any policy, ours or not.

Imports ``logs``, ``planning`` and the layers below them.
"""
