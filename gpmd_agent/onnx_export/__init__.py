"""Exports a network's policy as an ONNX graph, with its input normalization, mask and rules.

This package imports ``qfunctions`` and the layers below it. It imports onnx only when a policy is
exported.
"""
