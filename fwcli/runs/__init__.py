"""The run folder: write it, read it, resume it, and gather a sweep of them."""
