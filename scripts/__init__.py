"""The experiments. Run one from the checkout: `python -m scripts.paper.error_floor --help`."""
