"""Fits logs in which each row is a whole one-step episode, as in a contextual bandit.

There is no next state, so Q is a regression of the reward on the state and the action.
"""
