"""Stages 4 and 5 on the sensor's raw samples: a linear fit, and a network that checks its work."""
