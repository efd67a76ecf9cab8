"""What the samplers of all evaluators share: their interface, counts, costs, returns and workers.

A sampler takes steps and keeps what they showed. It estimates nothing, and lives beside the
evaluator that uses it. Imports ``certificates``, ``policies`` and the layers below them.
"""
