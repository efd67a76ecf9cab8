"""A policy, and what every entry point does with one: ``predict`` and ``save``.

Imports ``problems`` and the layers below it. It does not know how a policy was found.
"""
