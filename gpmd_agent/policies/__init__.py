"""What every entry point hands back: something that predicts, and that can be saved.

Imports ``problems`` and the layers below it. It does not know how a policy was found.
"""
