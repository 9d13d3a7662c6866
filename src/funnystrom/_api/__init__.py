"""The public calls. They check their arguments, hold the docstrings, and issue the warnings."""
