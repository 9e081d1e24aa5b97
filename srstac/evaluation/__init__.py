"""Scoring a result: against a truth, against bicubic, and by its looks. Internal."""
