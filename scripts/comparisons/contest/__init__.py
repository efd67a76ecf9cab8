"""The parts of ``compare_sb3.py``: the tasks, the entrants, and the reading of the results."""
