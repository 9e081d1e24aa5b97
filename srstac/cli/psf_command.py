"""`srstac psf`"""

from pathlib import Path

import click

from srstac.cli.console import printable
from srstac.cli.options import Selection, selection_options


@click.command("psf")
@selection_options
@click.option("--out", type=click.Path(path_type=Path), required=True, help="The file to write.")
def command(selection: Selection, out: Path) -> None:
    """Measure each band's blur from point sources, such as stars, for `run --psf`."""
    from srstac.engine.blur import measure_psfs, write_psfs

    measured = measure_psfs(selection.load())
    write_psfs(out, {name: psf for name, (psf, _) in measured.items()})
    for name, (psf, count) in measured.items():
        click.echo(f"{printable(name)}: MTF {psf.mtf:.3f} at Nyquist, from {count} sources")
