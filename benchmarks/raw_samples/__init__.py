"""What raw samples gain, and what they cost."""
