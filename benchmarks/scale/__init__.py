"""Time and memory from one tile to a region."""
