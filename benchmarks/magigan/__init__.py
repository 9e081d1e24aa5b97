"""The stages of `magigan`, its motion and its realism."""
