"""Reads the pixels of files onto a grid. Internal."""
