"""Newton's method on weights and positions together."""
