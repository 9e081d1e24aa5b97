"""Makes STAC items of a user's own files. Internal."""
