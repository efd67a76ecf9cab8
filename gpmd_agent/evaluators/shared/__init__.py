"""What several evaluators use: their interface, the meter of steps, play, and counts.

Imports no evaluator.
"""
