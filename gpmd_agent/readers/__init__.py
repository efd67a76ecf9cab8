"""Reads a log of decisions: its columns' roles, its episodes, its states and their cells.

``gpmd_envs.files`` turns a file or a data frame into columns, and this package gives the columns
their meaning. Policies read a log's rows in the same way when they predict, so the package is the
lowest layer of ``gpmd_agent``.
"""
