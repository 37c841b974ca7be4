"""Empirical Bayes with a mass at the null: intervals and discoveries that can be trusted."""
