"""The drivers, each of which calls the one loop on a series of problems."""
