"""Mixtures whose likelihood uses differential equations, with doses and levels in one table."""
