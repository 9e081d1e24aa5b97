"""Limits that lie above real use, so that a mistake is refused instead of running for days."""

from srstac.errors import UsageError

# These are chosen, not measured. docs/catalogs.md states them to users.
MAX_ITEMS = 10_000  # found by one search
MAX_LINKS = 100_000  # documents or pages read by one search
MAX_DEPTH = 32  # of catalogs within catalogs, and of geometries and job files
MAX_DOCUMENT_BYTES = 256 * 2**20
MAX_AREA_PIXELS = 2_500_000_000  # of one input band: 500 km square at 10 m


def too_many_items() -> UsageError:
    return UsageError(f"More than {MAX_ITEMS:,} items match. Narrow the area or the period.")
