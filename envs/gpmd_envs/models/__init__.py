"""A finite MDP as checked arrays: its outcomes, its graph, and converters from other forms.

This package imports ``files`` and ``numerics``, and does not depend on Gymnasium.
"""
