"""How true the methods are, and how far their quality measures can be trusted."""
