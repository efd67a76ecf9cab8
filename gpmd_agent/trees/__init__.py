"""``distill``: a small decision tree for any policy, and the forms that it can be shipped in.

Imports ``scoring`` and the layers below it.
"""
