"""Prepares scenes and their truths for a method's trainer, and scores what it learns. Internal."""
