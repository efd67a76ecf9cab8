"""Readers that turn environments, files and other libraries' models into a ``TabularMDP``."""
