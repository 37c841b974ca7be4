"""From the weighted optimum to a sheet of whole runs that can be taken to the bench."""
