"""How Q is stored: in a table, or in a network. The dual variable ξ is a Q-function too.

``scaled`` has the one training loop and the one rescaling, which all networks use.

Imports ``policies`` and the layers below it. Only ``module`` imports torch, for a user's own
``features``.
"""
