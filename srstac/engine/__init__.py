"""Runs a method over a stack: plans once for the scene, then works tile by tile. Internal."""
