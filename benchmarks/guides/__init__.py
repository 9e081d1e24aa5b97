"""What finer bands add as a guide."""
