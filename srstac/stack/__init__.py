"""Items, files or arrays as a lazy xarray stack on the native grid. Internal."""
