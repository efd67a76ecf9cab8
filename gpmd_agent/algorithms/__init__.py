"""The mirror-descent loop, its dual variables, and its use on known and on sampled models.

This package imports ``evaluators`` and the layers below it. It does no input or output.
"""
