"""The criteria that a design is judged by."""
