"""How Q is stored: in a table, or in a network. The dual variable ξ is a Q-function too.

The module ``scaled`` has the training loop and the rescaling that all networks share.

This package imports ``policies`` and the layers below it. Only ``module`` imports torch, for a
user's own ``features``.
"""
