"""GPMD beside other learners."""
