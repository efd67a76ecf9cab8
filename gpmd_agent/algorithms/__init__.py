"""The one mirror-descent loop, its duals, and its use on known and on sampled models.

Imports ``evaluators`` and the layers below it. It does no input or output.
"""
