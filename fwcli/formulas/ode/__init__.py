"""Differential equations with doses, solved with their sensitivities for many courses at once."""
