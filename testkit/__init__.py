"""Synthetic imagery and loopback servers, which the tests and the benchmarks share."""
