"""Measures, domains, and the contracts between problems, parts and the loop."""
