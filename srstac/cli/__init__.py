"""The `srstac` command. Each subcommand parses, calls one function of `srstac` and prints."""

import atexit
import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from difflib import get_close_matches
from typing import Any

import click

from srstac.cli import assess, catalogs, plugins, produce, series, train
from srstac.cli.console import forgiving_streams, messages, stopping_cleanly
from srstac.cores import claim_process
from srstac.errors import SrstacError, UsageError
from srstac.process import gpu_memory_on_demand, running_methods, shared
from srstac.progress import printable

logger = logging.getLogger(__name__)

_GC_THRESHOLD = 50_000  # new objects between two collections; no measurement is on record


@shared
@contextmanager
def _rare_collections() -> Iterator[None]:
    """Collects garbage less often. Imports make many objects that stay, which slows a short run."""
    earlier = gc.get_threshold()
    gc.set_threshold(_GC_THRESHOLD)
    try:
        yield
    finally:
        gc.set_threshold(*earlier)


class _Commands(click.Group):
    """Forgives typing slips, and turns our errors into one line."""

    owns_process = False  # whether the process ends with the command

    def main(self, *args: Any, **options: Any) -> Any:
        self.owns_process = not args and not options  # as the installed script calls it
        with ExitStack() as stack:
            stack.enter_context(forgiving_streams())
            if self.owns_process:
                stack.enter_context(_rare_collections())
                atexit.register(gc.freeze)
                claim_process()
            return super().main(*args, **options)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        names = self.list_commands(ctx)
        if args[0] not in names and (close := get_close_matches(args[0], names, 1)):
            ctx.fail(f"No such command {args[0]!r}. Did you mean {close[0]!r}?")
        return super().resolve_command(ctx, args)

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
        wanted = ctx.params["log_format"]
        as_json = wanted == "json" or (wanted == "auto" and not sys.stderr.isatty())
        with messages(as_json):
            try:
                return self._invoke(ctx)
            except Exception as error:
                if not as_json or isinstance(error, click.exceptions.Exit | BrokenPipeError):
                    raise
                ctx.exit(_log_failure(error))

    def _invoke(self, ctx: click.Context) -> Any:
        try:
            with stopping_cleanly(self.owns_process), gpu_memory_on_demand(), running_methods():
                return super().invoke(ctx)
        except SrstacError as error:
            failure = _WrongUse if isinstance(error, UsageError) else click.ClickException
            raise failure(printable(str(error))) from error


class _WrongUse(click.ClickException):
    exit_code = 2


def _log_failure(error: Exception) -> int:
    """Logs an error as one record, and returns the exit code."""
    if isinstance(error, click.ClickException):
        logger.error("%s", error.format_message(), extra={"exit_code": error.exit_code})
        return error.exit_code
    logger.error("%s: %s", type(error).__name__, error, exc_info=error, extra={"exit_code": 1})
    return 1


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="srstac")
@click.option(
    "--log-format", type=click.Choice(["auto", "text", "json"]), default="auto",
    envvar="SRSTAC_LOG_FORMAT",
    help="Of stderr. auto is text on a terminal, else JSON lines. Or SRSTAC_LOG_FORMAT.",
)  # fmt: skip
def main(log_format: str) -> None:
    """Sharper imagery from a STAC catalog, as COGs with items that say how good it is."""


for module in (assess, catalogs, plugins, produce, series, train):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            command.short_help = str(command.help).partition("\n")[0]  # or click would cut it short
            main.add_command(command)
