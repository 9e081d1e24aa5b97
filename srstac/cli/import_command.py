from pathlib import Path

import click

from srstac.cli.console import table
from srstac.cli.options import scaling
from srstac.progress import counted


@click.command("import")
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="The catalog's folder. Later imports add to it.",
)
@click.option("--sensor", metavar="NAME", help="Such as sentinel-2 or misr. [default: from names]")
@click.option("--bands", metavar="NAME,...", help="The names of each file's bands, in order.")
@click.option("--datetime", "moment", metavar="DATE", help="When all the files were taken.")
@click.option(
    "--radiometry", type=scaling, metavar="SCALE,OFFSET", help="Value = stored × scale + offset."
)
@click.option("--nodata", type=float, metavar="N", help="The stored value of missing pixels.")
def command(
    files: tuple[Path, ...],
    out: Path,
    sensor: str | None,
    bands: str | None,
    moment: str | None,
    radiometry: tuple[float, float] | None,
    nodata: float | None,
) -> None:
    """Make a catalog of your own image files.

    FILES are GeoTIFF, JPEG 2000, PNG, JPEG or NetCDF files, or folders of them. They stay where
    they are; the catalog refers to them.
    """
    from srstac.catalog.bands import labels, stored_bands
    from srstac.catalog.period import Period
    from srstac.catalog.search import names
    from srstac.catalog.sensors import sensor_of
    from srstac.stack.importer import Hints, import_files

    time = Period.parse(moment).start if moment else None
    items = import_files(files, out, Hints(sensor, names(bands), time, radiometry, nodata))
    rows = [
        (
            item.id,
            f"{item.datetime:%Y-%m-%d %H:%M}",
            sensor_of(item).name,
            ",".join(labels(stored_bands(item))),
        )
        for item in items
    ]
    click.echo(table(("id", "time (UTC)", "sensor", "bands"), rows))
    click.echo(f"{counted(len(items), 'item')} in {out / 'catalog.json'}", err=True)
