import json
from typing import Any

import click

from srstac.cli.console import table
from srstac.cli.options import Selection, search_options
from srstac.progress import counted


@click.command("search")
@search_options
@click.option(
    "--max-cloud",
    type=click.FloatRange(0, 100),
    metavar="PCT",
    help="Leave out scenes with more cloud.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a FeatureCollection, not a table.")
def command(selection: Selection, as_json: bool) -> None:
    """List the items of a catalog.

    SOURCE is a provider's name, a STAC API's URL, or a catalog, collection, item or item
    collection, local or remote.
    """
    from srstac.catalog.items import cloud_percent, period_of

    items = selection.search(selection.max_cloud)
    if as_json:
        click.echo(json.dumps(_without_tokens(items.to_dict(transform_hrefs=False)), indent=2))
        return
    rows = [
        (
            item.id,
            f"{period_of(item).start:%Y-%m-%d %H:%M}",
            "" if (cloud := cloud_percent(item)) is None else f"{cloud:.0f}%",
            str(item.properties.get("platform", "")),
            str(item.collection_id or ""),
        )
        for item in items
    ]
    click.echo(table(("id", "time (UTC)", "cloud", "platform", "collection"), rows))
    click.echo(counted(len(items), "item"), err=True)


def _without_tokens(node: Any) -> Any:
    from srstac.io.hrefs import is_remote, redact

    if isinstance(node, dict):
        return {key: _without_tokens(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_without_tokens(value) for value in node]
    return redact(node) if isinstance(node, str) and is_remote(node) else node
