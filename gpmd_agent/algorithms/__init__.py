"""The one mirror-descent loop, its duals, and the schedules and searches around it.

Imports ``evaluators`` and the layers below it. It does no input or output.
"""
