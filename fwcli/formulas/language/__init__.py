"""Parsing, differentiating and evaluating formulas."""
