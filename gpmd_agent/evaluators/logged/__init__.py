"""Evaluation on a log with a network. ``fit`` combines this sampler and this estimator."""
