"""The commands for plugins: `methods` and `new-plugin`."""

import json
import logging
import shlex
from pathlib import Path
from typing import Any

import click

import srstac

logger = logging.getLogger(__name__)


@click.command("methods")
@click.option("--json", "as_json", is_flag=True, help="Print a list, with options as JSON schemas.")
def methods(as_json: bool) -> None:
    """List the installed methods and their options."""
    found = srstac.methods()
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    page = click.HelpFormatter(max_width=100)
    for method in found:
        with page.section(click.style(method["name"], bold=True)):
            summary = method["summary"]
            if method["needs"] and method["needs"]["scales"]:
                summary += f" Scales: {', '.join(map(str, method['needs']['scales']))}."
            page.write_text(summary)
            if options := method["options"].get("properties"):
                page.write_paragraph()
                page.write_dl([option_row(*option) for option in options.items()])
    click.echo(page.getvalue(), nl=False)


def option_row(name: str, schema: dict[str, Any]) -> tuple[str, str]:
    """Returns an option's NAME=DEFAULT and its help, from its JSON schema."""
    default = schema.get("default")
    if default is None:
        default = ""
    description = schema.get("description", "")
    if "enum" in schema:
        description += f" One of: {', '.join(map(str, schema['enum']))}."
    return f"{name}={default}", description


@click.command("new-plugin")
@click.argument("name")
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR",
    help="The package's folder. By default, srstac-NAME here.",
)  # fmt: skip
def new_plugin(name: str, out: Path | None) -> None:
    """Write an installable package with a working method called NAME, and its tests."""
    from srstac.plugin.scaffold import write_plugin

    folder = write_plugin(name, out)
    logger.info(
        "Wrote %s. Next:\n  cd %s\n  pip install --editable '.[test]'\n  pytest\n"
        "  srstac run SOURCE --method %s --out out",
        folder, shlex.quote(str(folder.absolute())), name,
    )  # fmt: skip
