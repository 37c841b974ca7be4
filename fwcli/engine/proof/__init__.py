"""Bounds on a function over a whole box."""
