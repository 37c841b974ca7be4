"""A mixture of the user's own likelihood, given as a formula or a Python function."""
