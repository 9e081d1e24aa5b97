"""The names that rasterio does not promise to keep, and for which it has no public form."""

import rasterio

from srstac.errors import SrstacError

__all__ = ["GdalError", "UnparsedPath", "register_opener"]

KNOWN_VERSIONS = ">=1.4,<1.6"  # the lock files test both ends

try:
    from rasterio._err import CPLE_BaseError as GdalError
    from rasterio._path import _UnparsedPath as UnparsedPath
    from rasterio._vsiopener import _opener_registration as register_opener
except ImportError as error:
    raise SrstacError(
        f"srstac does not work with rasterio {rasterio.__version__} ({error}). "
        f"Upgrade srstac, or install 'rasterio{KNOWN_VERSIONS}'."
    ) from None
