"""What can be proved of a formula over a cell, a box or a whole line."""
