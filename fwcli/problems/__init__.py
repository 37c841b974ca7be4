"""The functionals, one file each."""
