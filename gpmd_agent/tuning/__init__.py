"""``tune``, which finds the best parameters of the user's own rule."""
