"""What a shrinkage says of its rows: headline, cautions, excerpts and pictures."""
