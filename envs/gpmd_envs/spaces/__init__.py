"""Observations and actions: how they are numbered, batched, limited and checked."""
