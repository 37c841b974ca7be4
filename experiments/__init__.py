"""Benchmarks and the papers' figures."""
