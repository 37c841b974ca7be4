"""Designs that stay good when the guess is wrong: over ranges, or over rival models."""
