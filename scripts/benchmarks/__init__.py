"""How good, how honest and how fast each part is."""
