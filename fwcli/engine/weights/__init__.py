"""The best weights on fixed atoms."""
