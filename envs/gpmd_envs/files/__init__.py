"""Reads tables from disk or memory into checked columns, and writes files safely.

The module ``table`` is the entry point. It reads text files and workbooks through ``grids``, and
data frames, arrays and Parquet files through ``stores``. The readers return plain data, and never a
model. This package imports ``numerics``.
"""
