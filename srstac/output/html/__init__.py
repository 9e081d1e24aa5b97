"""One HTML page on the results of an output folder, which opens offline."""
