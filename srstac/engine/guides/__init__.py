"""Guides beyond one grid of the same frame: for wide samples, of mixed sizes, and of other days."""
