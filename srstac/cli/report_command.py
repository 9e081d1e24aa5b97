"""`srstac report`"""

import click

from srstac.cli.console import printable


@click.command("report")
@click.argument("place", metavar="DIR")
@click.option("--ids", metavar="ID,...", multiple=True, help="Only these results.")
@click.option("--out", metavar="FILE", help="The page to write.  [default: DIR/report.html]")
def command(place: str, ids: tuple[str, ...], out: str | None) -> None:
    """Show the results in DIR on one HTML page that opens offline.

    DIR is what --out was in a run, or one collection or item in it.
    """
    from srstac.catalog.search import names
    from srstac.output.html.page import write_report

    click.echo(printable(write_report(place, out, names(",".join(ids)))))
