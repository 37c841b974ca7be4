"""The worst expectation within a Wasserstein ball: Kent, Blanchet, Li and Glynn, problem (2)."""
