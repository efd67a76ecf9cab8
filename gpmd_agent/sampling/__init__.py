"""What the samplers of all evaluators share: their interface, counts, costs, returns and workers.

A sampler takes steps and stores the data. It estimates nothing, and its class is defined beside the
evaluator that uses it. This package imports ``certificates``, ``policies`` and the layers below
them.
"""
