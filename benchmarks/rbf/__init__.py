"""`rbf` against SciPy and against its paper's table."""
