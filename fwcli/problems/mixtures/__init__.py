"""Maximum-likelihood mixing distributions."""
