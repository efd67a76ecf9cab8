"""How far a policy can be from the best one: from a model, or from samples.

Imports ``problems`` and the layers below it.
"""
