"""Steps and copies Gymnasium environments, and converts between an environment and a model."""
