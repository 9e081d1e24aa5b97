"""Results as COGs and STAC items in a self-contained catalog, and back again. Internal."""
