"""Logs in which each row is a whole episode, as in a trial. Q is then a regression."""
