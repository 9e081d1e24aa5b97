"""`srstac methods`"""

import inspect
import json
import logging
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from srstac.plugin import Method

logger = logging.getLogger(__name__)


@click.command("methods")
@click.option("--json", "as_json", is_flag=True, help="Print a list, with options as JSON schemas.")
def command(as_json: bool) -> None:
    """List the installed methods and their options."""
    from srstac.plugin.registry import discover

    registry = discover()
    registry.warn()
    methods = []
    for name, kind in registry.methods.items():
        try:
            methods.append(_describe(kind))
        except Exception as error:  # a stranger's code must not hide the other methods
            logger.warning(
                "The method %r cannot describe itself (%r). Tell its authors.", name, error
            )
    if as_json:
        click.echo(json.dumps(methods, indent=2))
        return
    page = click.HelpFormatter(max_width=100)
    for method in methods:
        with page.section(click.style(method["name"], bold=True)):
            scales = method["needs"] and ", ".join(map(str, method["needs"]["scales"]))
            page.write_text(method["summary"] + (f" Scales: {scales}." if scales else ""))
            if options := method["options"].get("properties"):
                page.write_paragraph()
                page.write_dl([option_row(*option) for option in options.items()])
    click.echo(page.getvalue(), nl=False)


def _describe(method: "type[Method[Any, Any]]") -> dict[str, Any]:
    model = method.options_model
    has_defaults = not any(field.is_required() for field in model.model_fields.values())
    return {
        "name": method.name,
        "summary": (inspect.getdoc(method) or "").partition("\n")[0],
        "needs": asdict(method().needs) if has_defaults else None,
        "options": model.model_json_schema(),
        "presets": {name: dict(values) for name, values in model.presets.items()},
    }


def option_row(name: str, schema: dict[str, Any]) -> tuple[str, str]:
    choices = f" One of: {', '.join(map(str, schema['enum']))}." if "enum" in schema else ""
    default = schema.get("default")
    return f"{name}={'' if default is None else default}", schema.get("description", "") + choices
