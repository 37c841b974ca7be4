"""Users' tables, functions and programs, turned into arrays and callables."""
