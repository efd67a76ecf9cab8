"""``Actor``: one interface to our policies, plain functions and Stable-Baselines3's models.

All code that plays or scores a policy goes through an actor. An actor takes observations and
returns actions in the format of the source, which is an environment, a simulator, a model or a log.
"""
