"""Reads a log of past decisions, and turns its columns into episodes, states and actions.

``gpmd_envs.files`` turns a file or a data frame into columns. This package finds the role of each
column, such as state, action, reward or time, and interprets the cells. Policies read a log's rows
in the same way when they predict, so this package is the lowest layer of ``gpmd_agent``.
"""
