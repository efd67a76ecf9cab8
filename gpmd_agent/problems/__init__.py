"""What is being optimized: the states, the rules in each state, and the objective.

A problem says how an observation becomes the input of a Q-function: a row of a table, or a vector
of features. This package imports ``oracle``, ``regularizers`` and ``readers``.
"""
