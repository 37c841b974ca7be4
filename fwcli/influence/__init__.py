"""Ways to obtain the influence function: exact, sampled, or from values of J."""
