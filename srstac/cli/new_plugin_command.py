"""`srstac new-plugin`"""

import logging
import shlex
from pathlib import Path

import click

logger = logging.getLogger(__name__)


@click.command("new-plugin")
@click.argument("name")
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR",
    help="The package's folder. By default, srstac-NAME here.",
)  # fmt: skip
def command(name: str, out: Path | None) -> None:
    """Write an installable package with a working method called NAME, and its tests."""
    from srstac.plugin.scaffold import write_plugin

    folder = write_plugin(name, out)
    logger.info(
        "Wrote %s. Next:\n  cd %s\n  pip install --editable '.[test]'\n  pytest\n"
        "  srstac run SOURCE --method %s --out out",
        folder, shlex.quote(str(folder.absolute())), name,
    )  # fmt: skip
