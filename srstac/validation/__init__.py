"""Scores a result against a truth, and simulates frames that have one. Internal."""
