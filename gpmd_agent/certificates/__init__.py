"""Bounds on a policy's suboptimality, from a known model or from samples.

This package imports ``problems`` and the layers below it.
"""
