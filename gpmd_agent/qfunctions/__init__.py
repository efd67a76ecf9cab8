"""How Q is stored: in a table, or in a network. The dual variable ξ is a Q-function too.

Imports ``policies`` and the layers below it. Only ``module`` imports torch, for a user's own
``features``.
"""
