"""Tables on disk or in memory, read into checked columns; and writing files safely.

Imports ``numerics``. Its readers return plain data, never a model.
"""
