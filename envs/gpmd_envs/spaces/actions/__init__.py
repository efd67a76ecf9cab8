"""One class for each kind of action. Each class draws, checks and converts its own actions.

The kinds include discrete actions, factored actions and continuous amounts. ``base.Actions``
declares the methods that each kind must have, and ``kinds`` chooses the class for a space. Other
code calls these methods, and never tests which kind of action it has.
"""
