"""The tasks behind the ``gpmd/...`` ids."""
