"""One class for each kind of action. Each class draws, checks and converts its own actions.

``base.Actions`` declares what a kind must do, and ``kinds`` chooses the class for a space. Other
code calls these classes' methods, and does not ask which kind it has.
"""
