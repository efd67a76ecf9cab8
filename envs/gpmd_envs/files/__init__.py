"""Reads tables from disk or memory into checked columns, and writes files safely.

``table`` reads every kind of table, through ``grids`` or ``stores``. The readers return plain data,
and never a model. This package imports ``numerics``.
"""
