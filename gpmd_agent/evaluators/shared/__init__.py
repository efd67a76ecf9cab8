"""What several evaluators use: their interface, and model-based evaluation on counts.

Imports no evaluator.
"""
