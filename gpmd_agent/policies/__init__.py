"""The policy classes, and the ``predict`` and ``save`` that every entry point's result shares.

This package imports ``problems`` and the layers below it. It does not know how a policy was found.
"""
