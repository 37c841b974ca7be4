"""The fully corrective step from values of J alone."""
