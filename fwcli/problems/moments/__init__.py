"""The problem of moments: bounds on expectations, given others."""
