"""The search for the minima of h."""
