"""``Actor``: one interface to our policies, plain functions and Stable-Baselines3's models.

Everything that plays or scores a policy asks an actor, in the terms of its own source.
"""
