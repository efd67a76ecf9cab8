"""Tables on disk or in memory, read into checked columns; and writing files safely.

``table`` reads every kind, through ``grids`` or ``stores``. Imports ``numerics``.
Its readers return plain data, never a model.
"""
