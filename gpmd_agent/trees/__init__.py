"""``distill``, which turns a policy into a small decision tree, and the tree's export formats.

This package imports ``scoring`` and the layers below it.
"""
