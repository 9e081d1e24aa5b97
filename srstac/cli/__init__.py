"""The `srstac` command. Each subcommand is a module here that imports its work when it runs."""

import logging
import pkgutil
from importlib import import_module
from typing import Any

import click

from srstac.errors import SrstacError, UsageError


class _Commands(click.Group):
    """Finds `command` in each module `<name>_command`, and turns our errors into one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = (module.name for module in pkgutil.iter_modules(__path__))
        names = (name.removesuffix("_command") for name in modules if name.endswith("_command"))
        return [name.replace("_", "-") for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = f"{__name__}.{cmd_name.replace('-', '_')}_command"
        command: click.Command = import_module(module).command
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Mends lists that the shell split at a space after a comma."""
        joined: list[str] = []
        for arg in args:
            if joined and joined[-1].endswith(",") and not arg.startswith("--"):
                joined[-1] += arg
            else:
                joined.append(arg)
        return super().parse_args(ctx, joined)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SrstacError as error:
            failure = _WrongUse if isinstance(error, UsageError) else click.ClickException
            raise failure(printable(str(error))) from error


class _WrongUse(click.ClickException):
    exit_code = 2


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        click.echo(prefix + printable(record.getMessage()), err=True)


def printable(text: str) -> str:
    """Text from a catalog, without the control characters that would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="srstac")
def main() -> None:
    """Sharper imagery from a STAC catalog, as COGs with items that say how good it is."""
    logger = logging.getLogger("srstac")
    logger.handlers = [_Messages()]
    logger.setLevel(logging.INFO)
