"""Sums over many rows of features φ_i(x): to second order, searched, shortened and bounded."""
