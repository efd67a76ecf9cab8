"""The solver's compiled kernels, which work on plain arrays and know nothing of policies."""
