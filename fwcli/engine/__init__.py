"""The numerics that every problem shares: Newton, local ascent, the prover, passes over rows."""
