"""Measures what every run reports, without a truth. Internal."""
