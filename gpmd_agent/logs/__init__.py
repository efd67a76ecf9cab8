"""``fit``: the entry point for logged decisions.

Imports ``planning`` and the layers below it.
"""
