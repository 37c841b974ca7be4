"""What a sheet of runs is worth: its errors, power and aliasing, and how they are shown."""
