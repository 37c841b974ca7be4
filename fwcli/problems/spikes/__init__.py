"""Recovering a sum of spikes from a signal: Yu, Henderson and Pasupathy (2024), problem (P0)."""
