"""The mirror-descent loop, the schedules around it, and what can be proved of its answers."""
