"""A network's policy as an ONNX graph, with its scaling, its mask and its rules.

Imports ``qfunctions`` and the layers below it, and onnx only when something is exported.
"""
