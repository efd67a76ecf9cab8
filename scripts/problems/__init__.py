"""The problems that the scripts and the tests share, with their exact scores."""
