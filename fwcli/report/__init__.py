"""Plots and report.html, drawn from a run folder's files alone."""
