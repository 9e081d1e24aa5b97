"""The checks that hide real measurements from a method, and have it predict them."""
