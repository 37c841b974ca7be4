"""Two-player zero-sum games, in mixed strategies."""
