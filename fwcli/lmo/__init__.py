"""Linear minimisation oracles."""
