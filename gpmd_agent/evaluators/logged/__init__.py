"""The sampler and the estimator with which ``fit`` evaluates policies on a log, by a network."""
