"""Chooses frames, and shows them as a lazy dataset on their native grid. Internal."""
