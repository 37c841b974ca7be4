"""A run in words, tables and plots: on the terminal, on a page and in a notebook."""
