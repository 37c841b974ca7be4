"""Where atoms may lie: a box with fixed levels, whole numbers and constraints, or a list."""
