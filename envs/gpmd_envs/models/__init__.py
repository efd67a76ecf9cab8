"""A finite MDP as checked arrays: its outcomes, its graph, and the other forms that it comes in.

Imports ``files`` and ``numerics``. It knows nothing of Gymnasium.
"""
