"""What is being optimized: the states, the rules in each of them, and the objective.

A problem says how an observation becomes the input of a Q-function: a row of a table, or a vector
of features. Imports ``oracle`` and ``regularizers``.
"""
