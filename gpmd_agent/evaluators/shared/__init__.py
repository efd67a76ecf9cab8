"""Code that several evaluators use: their interface, and model-based evaluation on counts.

This package imports no evaluator.
"""
