"""Users' files, turned into arrays and functions."""
