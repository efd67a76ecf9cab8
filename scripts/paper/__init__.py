"""The paper's experiments, and the error floor of its Algorithm 2."""
