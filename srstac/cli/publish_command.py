"""`srstac publish`"""

import logging

import click

from srstac.cli.options import header_option
from srstac.progress import counted

logger = logging.getLogger(__name__)


@click.command("publish")
@click.argument("place", metavar="DIR")
@click.argument("api_url")
@click.option(
    "-c", "--collection", metavar="ID",
    help="The collection for all items. [default: each item's own, or srstac]",
)  # fmt: skip
@click.option("--base-url", metavar="URL", help="Where others find DIR, for the assets' hrefs.")
@header_option("An HTTP header for the API's host. Or SRSTAC_HEADERS, one a line.")
def command(
    place: str,
    api_url: str,
    collection: str | None,
    base_url: str | None,
    headers: tuple[tuple[str, str], ...],
) -> None:
    """Add the items of an output to a STAC API with Transactions.

    DIR is what --out was, or a collection or an item in it. Items of the same id are replaced. The
    collection is created, or its extent widened. No file is copied.
    """
    from srstac.output.transactions import Transactions, export
    from srstac.progress import reporter

    api = Transactions(api_url, dict(headers))
    for name, items in export(place, collection, base_url).items():
        with reporter(show=True) as report:
            added = api.upsert(name, items, report)
        logger.info(
            "Published %s to %s: %d new, %d replaced.",
            counted(len(items), "item"), api.href("collections", name), added, len(items) - added,
        )  # fmt: skip
