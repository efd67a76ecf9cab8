"""What is being optimized: the states, the rules in each of them, and the objective.

Each kind of problem answers for itself how it predicts and what it saves. Imports ``oracle`` and
``regularizers``.
"""
