"""Evaluation on a log, with a network: its sampler and its estimator, which ``fit`` pairs."""
