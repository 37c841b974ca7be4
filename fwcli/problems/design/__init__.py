"""Optimal experimental design: Yu, Henderson and Pasupathy (2024), section 4.3."""
