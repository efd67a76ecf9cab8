"""Where the data come from: a table, episodes in an environment, or restarts of a simulator.

A sampler takes steps and keeps what they showed, as counts or in a replay buffer. It estimates
nothing. Imports ``certificates``, ``policies`` and the layers below them.
"""
