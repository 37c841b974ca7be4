"""Each row's posterior under a fitted prior."""
